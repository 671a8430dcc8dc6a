// The answer to "in sync?", at the top of the page and in the tab's title.

import { action } from "./actions.js";
import { Locked, ask } from "./daemon.js";
import { byId, fill, html, icon } from "./dom.js";
import { bytes, count, list, place, second } from "./format.js";

const total = (folders, field) => folders.reduce((sum, folder) => sum + folder[field], 0);

export function drawVerdict(state, failure) {
  const [tone, symbol, answer, detail] = state && !failure ? verdict(state) : noVerdict(state, failure);
  const canSync = !failure && state?.status.folders.some((folder) => folder.partners.length);
  byId("verdict").className = `verdict ${tone}`;
  fill(
    byId("verdict"),
    html("div.emblem", icon(symbol)),
    html("div", html("h1", { "aria-live": "polite" }, answer), html("p", detail)),
    canSync && action("Sync now", ["sync"], syncNow, { style: "primary" }),
  );
  // A hidden tab asks nothing, so its title must not go on giving an old answer.
  document.title = [!document.hidden && answer, state?.status.name, "syncd"].filter(Boolean).join(" · ");
}

function noVerdict(state, failure) {
  if (!failure) return ["idle", "turning", "Connecting…", ""];
  if (failure instanceof Locked) {
    const advice = ["Where the daemon runs, type ", html("code", "syncd dashboard"), " and open the link that it prints."];
    return ["idle", "lock", failure.message, advice];
  }
  const stale = state ? ` Below is how things stood at ${second(state.now)}.` : "";
  return ["bad", "cross", "Disconnected", `${failure.message}. Trying again.${stale}`];
}

function verdict({ status, home }) {
  const { folders, problems } = status;
  const partners = folders.flatMap((folder) => folder.partners);
  if (!folders.length) {
    return ["idle", "plus", "No folders yet", ["Add one with ", html("code", "syncd folder add PATH"), "."]];
  }
  const are = (things, condition, ending = condition) => {
    const names = [...new Set(things.filter((one) => one.state === condition).map((one) => one.name))];
    const subject = list(names.map((name) => place(name, home)));
    return names.length ? [`${subject} ${names.length > 1 ? "are" : "is"} ${ending}.`] : [];
  };
  const ready = folders.filter((folder) => folder.state === "ready");
  const halted = [...are(folders, "halted"), ...are(ready.flatMap((folder) => folder.partners), "halted")];
  const paused = are(folders, "paused");
  const held = total(folders, "held_deletions");
  const troubles = problems.filter(({ folder }) => folders.find((f) => f.name === folder).state !== "paused");
  if (troubles.length) {
    const waiting = held ? [`${count(held, "deletion")} ${held > 1 ? "wait" : "waits"} for your decision.`] : [];
    const causes = [...halted, ...waiting, ...are(partners, "offline"), ...paused];
    const detail = causes.join(" ") || `${count(troubles.length, "problem")}, explained below.`;
    return [halted.length ? "bad" : "warn", "alert", "Not in sync", detail];
  }
  if (paused.length) return ["idle", "pause", "Paused", `${paused} Changes wait until you resume.`];
  if (!status.in_sync) {
    const scanning = are(folders, "scanning", "being read");
    if (scanning.length) return ["busy", "turning", "Scanning…", scanning];
    const left = status.transfers.reduce((sum, one) => sum + one.bytes_total - one.bytes_done, 0);
    return ["busy", "turning", "Syncing…", left ? `${bytes(left)} to go.` : "Comparing the latest changes."];
  }
  const contents = `${count(total(folders, "files"), "file")}, ${bytes(total(folders, "size"))}`;
  if (!partners.length) return ["idle", "plus", "Nothing to sync with", `${contents}. Add a peer or a mirror.`];
  const conflicts = total(folders, "conflicts");
  const detail = `${contents}, in ${count(folders.length, "folder")}.`;
  return ["good", "check", "In sync", conflicts ? `${detail} ${count(conflicts, "conflict")} to settle.` : detail];
}

async function syncNow() {
  const report = await ask("sync");
  if (!report.in_sync) throw new Error(`Not in sync. ${report.problems[0].folder}: ${report.problems[0].message}`);
  if (!report.files_changed) return "Checked every folder. Nothing had changed.";
  const wire = bytes(report.bytes_sent + report.bytes_received);
  return `Synced ${count(report.files_changed, "file")}, ${bytes(report.bytes_changed)}, for ${wire} on the wire.`;
}
