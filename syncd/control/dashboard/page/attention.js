// What waits for the user: held deletions, conflicts, problems and notices.

import { action, confirmed } from "./actions.js";
import { ask } from "./daemon.js";
import { filePath, heading, html, named } from "./dom.js";
import { bytes, count, moment, number } from "./format.js";

const PATHS_IN_VIEW = 4;
/** Remarks that advise a command for which this page has a button. */
const HAS_A_BUTTON = /To apply them: syncd approve |To go on: syncd resume |settle them with `syncd resolve`/;

export function attention({ status, conflicts }) {
  const [problems, notices] = [status.problems, status.notices].map((remarks) =>
    remarks.filter((remark) => remark.path !== null || !HAS_A_BUTTON.test(remark.message)),
  );
  const summary = html("summary", html("h2", count(notices.length, "notice")));
  return [
    status.folders.filter((folder) => folder.held_deletions).map(heldDeletions),
    problems.length > 0 && alert("bad", "Problems", heading("Problems"), remarkList(problems)),
    conflicts.length > 0 && conflictList(conflicts, status.folders),
    notices.length > 0 && html("details.card", { key: "notices" }, summary, remarkList(notices)),
  ];
}

const alert = (tone, label, ...content) =>
  html(`section.card.alert.${tone}`, { key: label, "aria-label": label }, content);

function remarkList(remarks) {
  const withCommands = (message) =>
    message.split(/`(syncd [^`]*)`/).map((part, index) => (index % 2 ? html("code", part) : part));
  const row = ({ folder, path, message }) =>
    html(
      "li",
      html("div.title", path === null ? named(folder) : filePath(`${folder}/${path}`)),
      html("p", withCommands(message)),
    );
  return html("ul.rows", remarks.map(row));
}

function heldDeletions({ name: folder, held_deletions: held, held_paths: paths }) {
  const files = count(held, "file");
  async function approve() {
    const detail = "They go to this folder's history, and stay for as long as its age and size limits allow.";
    if (!(await confirmed(`Delete ${files} from ${folder}?`, detail, "Delete"))) return null;
    return `Deleted ${count(await ask("approve", { folder, count: held }), "file")} from ${folder}.`;
  }
  const reject = async () => `Kept ${count(await ask("reject", { folder }), "file")}, to be sent back.`;
  const pathList = (some) => html("ul.paths", some.map((path) => html("li", filePath(path))));
  return alert(
    "warn",
    `Held deletions in ${folder}`,
    heading([`Delete ${files} from `, named(folder), "?"]),
    html("p", "So many were deleted at once that it may be a mistake. These copies stay until you decide."),
    pathList(paths.slice(0, PATHS_IN_VIEW)),
    held > PATHS_IN_VIEW &&
      html(
        "details",
        html("summary", `${number(held - PATHS_IN_VIEW)} more`),
        pathList(paths.slice(PATHS_IN_VIEW)),
        held > paths.length && html("p.quiet", `and ${number(held - paths.length)} that are not listed`),
      ),
    html(
      "div.actions",
      action("Reject and send them back", ["reject", folder], reject, { style: "primary" }),
      action("Approve the deletions", ["approve", folder], approve, { style: "danger" }),
    ),
  );
}

function conflictList(conflicts, folders) {
  const all = folders.reduce((sum, folder) => sum + folder.conflicts, 0);
  const more = all > conflicts.length && ` These are the first ${conflicts.length} of ${number(all)}.`;
  return alert(
    "warn",
    "Conflicts",
    heading("Conflicts"),
    html("p", "Edited in two places at once. The version that you do not keep goes to history.", more),
    html("ul.rows", conflicts.map(conflictRow)),
  );
}

function conflictRow({ folder, path, copy, device, current_file: current, copy_file: other }) {
  function version(title, facts, keep, label) {
    async function settle() {
      await ask("resolve", { folder, path: copy, keep });
      return `Settled ${path}.`;
    }
    const what = facts && `${facts.kind === "file" ? bytes(facts.size) : facts.kind} · ${moment(facts.mtime)}`;
    return html(
      "div.version",
      html("div", html("div", title), html("div.quiet", what ?? "It has been deleted")),
      action(label, ["resolve", folder, copy, keep], settle, { description: `${label} of ${path}` }),
    );
  }
  return html(
    "li",
    { key: [folder, copy] },
    html("div.title", filePath(`${folder}/${path}`)),
    html(
      "div.versions",
      version("The current version", current, "current", "Keep current"),
      version(html("span", { title: copy }, "The copy from ", named(device)), other, "copy", "Keep copy"),
    ),
  );
}
