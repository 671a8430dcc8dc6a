// Replaced and deleted files, of a folder or of one of its mirrors. It is read only when asked for.

import { action, page } from "./actions.js";
import { ask } from "./daemon.js";
import { byId, empty, fill, html } from "./dom.js";
import { ago, bytes, count, moment, place } from "./format.js";

const LIMITS = [25, 200, 2000];

let limit = LIMITS[0];
let shown = null;
let latestRequest = 0;

export async function refreshHistory() {
  if (!byId("history").open || !byId("history-source").value) return;
  const path = byId("history-path").value.replace(/^\/+|\/+$/g, "");
  const where = { ...JSON.parse(byId("history-source").value), path };
  const request = ++latestRequest;
  const found = await ask("history", { ...where, limit }).catch((error) => error);
  if (request !== latestRequest) return;
  shown = { where, found, limit };
  page.redraw();
}

function browse(path) {
  byId("history-path").value = path;
  [limit, shown] = [LIMITS[0], null];
  page.redraw();
  refreshHistory();
}

export function drawHistory({ status, now, home }) {
  const option = (source, label) => html("option", { key: source, value: JSON.stringify(source) }, label);
  const sources = status.folders.map(({ name: folder, partners }) => [
    option({ folder }, folder),
    partners
      .filter((partner) => partner.is_mirror)
      .map(({ name: mirror }) => option({ folder, mirror }, `${folder}, mirror ${place(mirror, home)}`)),
  ]);
  fill(byId("history-source"), sources);
  fill(byId("versions"), sources.length ? versions(now) : empty("There is no folder yet."));
}

function versions(now) {
  if (!shown) return empty("Looking…");
  const { where, found } = shown;
  if (found instanceof Error) return empty(found.message);
  if (!found.length) return empty("Nothing is kept here. History gets the files that syncing replaces or deletes.");
  async function restoreMissing() {
    const restored = await ask("restore", where);
    return restored ? `Restored ${count(restored, "file")}.` : "No file is missing there.";
  }
  function showMore() {
    limit = LIMITS.find((larger) => larger > shown.limit);
    refreshHistory();
  }
  const isDirectory = where.path !== "" && found.every((version) => version.path !== where.path);
  const more =
    shown.limit < LIMITS.at(-1)
      ? html("button.link.more", { onclick: showMore }, "Show older versions")
      : empty("There may be older versions. Name a file or directory to see them.");
  return [
    isDirectory && action("Restore every file that this directory has lost", ["restore", where], restoreMissing),
    html("ul.rows", found.map((version) => versionRow(version, where, now))),
    found.length === shown.limit && more,
  ];
}

function versionRow({ path, replaced, file }, where, now) {
  const time = Date.parse(replaced) / 1000;
  async function restore() {
    await ask("restore", { ...where, path, replaced });
    return `Restored ${path}. Anything that it replaced is now in history.`;
  }
  const crumbs = path.split("/").map((name, depth, names) => {
    const onclick = () => browse(names.slice(0, depth + 1).join("/"));
    return [depth > 0 && html("span.quiet", "/"), html("button.crumb", { onclick }, html("bdi", name))];
  });
  const facts = `${file.kind === "file" ? bytes(file.size) : file.kind} · written ${moment(file.mtime)}`;
  return html(
    "li.version",
    { key: [path, replaced] },
    html(
      "div",
      html("div.title.path", crumbs),
      html("div.quiet", facts, html("span", { title: moment(time) }, ` · kept ${ago(time, now)}`)),
    ),
    action("Restore", ["restore", where, path, replaced], restore, { description: `Restore ${path}` }),
  );
}

byId("history").ontoggle = refreshHistory;
byId("history-source").onchange = () => browse("");
byId("history-form").onsubmit = (event) => {
  event.preventDefault();
  browse(byId("history-path").value);
};
