// The latest changes, each with what it cost on the wire against its size.

import { page } from "./actions.js";
import { empty, filePath, heading, html, icon, named, svg } from "./dom.js";
import { ago, bytes, moment, place } from "./format.js";

const IN_VIEW = 6;
const ACTIONS = { metadata: "mode or time changed", conflict: "conflict copy" };
const METHODS = {
  iblt: "Only the chunks that differ were sent",
  slide: "The edits were found by sliding along the old version",
  refine: "Gaps were narrowed down against the old version",
  whole: "The whole file was sent",
  local: "Its content was already there under another name",
};

let showsAll = false;

export function changes({ changes: all, status, now, home }) {
  if (!all.length) return [heading("Recent changes"), empty("No file has changed since the daemon started.")];
  function toggle() {
    showsAll = !showsAll;
    page.redraw();
  }
  const mirrors = status.folders.flatMap((folder) => folder.partners).filter((partner) => partner.is_mirror);
  const isMirrored = (change) => mirrors.some((mirror) => mirror.name === change.partner);
  const rows = (showsAll ? all : all.slice(0, IN_VIEW)).map((one) => changeRow(one, isMirrored(one), now, home));
  const label = showsAll ? "Show fewer" : `Show the last ${all.length}`;
  return [
    heading("Recent changes", html("span.quiet", "Bytes on the wire against size")),
    html("ul.rows", rows),
    all.length > IN_VIEW && html("button.link.more", { onclick: toggle, "aria-expanded": showsAll }, label),
  ];
}

function changeRow(change, isMirrored, now, home) {
  const { time, folder, partner, direction, path, methods } = change;
  return html(
    "li.change",
    { key: [time, folder, partner, path] },
    icon(direction),
    html(
      "div",
      html("div.title", filePath(`${folder}/${path}`)),
      html(
        "div.quiet",
        change.action === "sent" ? "sent " : `${ACTIONS[change.action] ?? change.action} · `,
        direction === "in" ? "from " : "to ",
        named(place(partner, home)),
        html("span", { title: moment(time) }, ` · ${ago(time, now)}`),
      ),
    ),
    html("div.methods", methods.map((method) => html("abbr", { title: METHODS[method] }, method))),
    // A mirror's exchange runs inside the daemon, so its bytes were on no wire.
    change.size > 0 && (isMirrored ? html("div.cost.quiet", `${bytes(change.size)}, mirrored`) : cost(change)),
  );
}

function cost({ size, wire_bytes: wire }) {
  const share = wire && Math.min(100, Math.max(1.5, (100 * wire) / size));
  return html(
    "div.cost",
    html("div", html("strong", bytes(wire)), html("span.quiet", ` of ${bytes(size)}`)),
    svg("svg.share", { "aria-hidden": "true" }, svg("rect", { width: `${share}%`, height: "100%" })),
  );
}
