// Folders, peers, and the transfers between them.

import { action } from "./actions.js";
import { ask } from "./daemon.js";
import { badge, empty, filePath, heading, html, icon, named } from "./dom.js";
import { ago, bytes, count, duration, number, percent, place } from "./format.js";

const RATE_WINDOW_SECONDS = 8;
const TONES = { "in sync": "good", syncing: "busy", scanning: "busy", halted: "bad", paused: "idle", waiting: "idle" };
const toneOf = (state) => TONES[state] ?? "warn";

export function folders({ status, home }) {
  const rows = status.folders.map((folder) => folderRow(folder, status.problems, home));
  const none = empty("Add one with ", html("code", "syncd folder add PATH"), ".");
  return [heading("Folders"), rows.length ? html("ul.rows", rows) : none];
}

function folderRow(folder, problems, home) {
  const { name, partners } = folder;
  const [ready, paused] = [folder.state === "ready", folder.state === "paused"];
  const stuck = problems.some((problem) => problem.folder === name);
  const state = !ready ? folder.state : folder.in_sync ? "in sync" : stuck ? "not in sync" : "syncing";
  const facts = [
    ready && [count(folder.files, "file"), bytes(folder.size)],
    folder.mode,
    folder.waiting > 0 && `${number(folder.waiting)} waiting`,
  ];
  const label = paused ? "Resume" : "Pause";
  const toggle = () => ask("pause", { folder: name, paused: !paused });
  const partnerRow = (partner) =>
    html(
      "li",
      html(`span.dot.${toneOf(partner.state)}`),
      named(place(partner.name, home)),
      html("span.quiet", partner.is_mirror && "mirror, ", partner.state),
    );
  return html(
    "li",
    { key: name },
    html(
      "div.line",
      html("span.title", named(name)),
      state === "in sync" && !partners.length ? badge("idle", "not shared") : badge(toneOf(state), state),
      action(label, ["pause", name], toggle, { style: "small", description: `${label} ${name}` }),
    ),
    html("div.quiet", named(place(folder.path, home))),
    html("div.quiet", facts.flat().filter(Boolean).join(" · ")),
    !paused && html("ul.partners", partners.map(partnerRow)),
  );
}

export function peers({ status, now }) {
  const rows = status.peers.map((peer) => peerRow(peer, now));
  const none = empty("Pair with a device: ", html("code", "syncd peer add NAME ID@HOST"));
  return [heading("Peers"), rows.length ? html("ul.rows", rows) : none];
}

function peerRow(peer, now) {
  const seen = !peer.connected && peer.last_seen && ` · last seen ${ago(peer.last_seen, now)}`;
  return html(
    "li",
    { key: peer.name },
    html(
      "div.line",
      html("span.title", { title: peer.id }, named(peer.name)),
      peer.connected ? badge("good", "connected") : badge("warn", "offline"),
    ),
    html("div.quiet", peer.address ?? "Dials this device", seen),
    html("div.quiet", `${bytes(peer.bytes_sent)} sent · ${bytes(peer.bytes_received)} received`),
  );
}

/** For each transfer, how far it was at the last few polls. */
let progress = new Map();

export function transfers({ status, now, home }) {
  const before = progress;
  progress = new Map();
  const rows = status.transfers.map((transfer) => {
    const key = JSON.stringify([transfer.folder, transfer.partner, transfer.direction, transfer.started]);
    const earlier = (before.get(key) ?? [[transfer.started, 0]]).filter(([time]) => time < now);
    while (earlier.length > 1 && earlier[0][0] < now - RATE_WINDOW_SECONDS) earlier.shift();
    progress.set(key, [...earlier, [now, transfer.bytes_done]]);
    const rate = earlier.length ? (transfer.bytes_done - earlier[0][1]) / (now - earlier[0][0]) : 0;
    return transferRow(transfer, key, Math.max(rate, 0), home);
  });
  return [heading("Transfers"), rows.length ? html("ul.rows", rows) : empty("Nothing is on its way.")];
}

function transferRow(transfer, key, rate, home) {
  const { bytes_done: done, bytes_total: all, direction } = transfer;
  const files = `${number(transfer.files_done)} of ${count(transfer.files_total, "file")}`;
  const left = rate > 0 && all > done && ` · ${duration((all - done) / rate)} left`;
  const route = [transfer.folder, direction === "in" ? " from " : " to ", named(place(transfer.partner, home))];
  return html(
    "li",
    { key },
    html("div.line", icon(direction), html("span.title", route), all > 0 && html("span.end", percent(done, all))),
    html("progress", { max: all || 1, value: done, "aria-label": `Progress of ${transfer.folder}` }),
    html("div", filePath(transfer.path)),
    html("div.quiet", `${files} · ${bytes(done)} of ${bytes(all)}`),
    html("div.quiet", `${bytes(rate)}/s`, left),
  );
}
