// Asks the daemon for its state while the tab is visible, and has each panel draw its part of it.

import { page } from "./actions.js";
import { attention } from "./attention.js";
import { changes } from "./changes.js";
import { Locked, ask, findToken, forgetToken, offerToken } from "./daemon.js";
import { folders, peers, transfers } from "./devices.js";
import { byId, fill, html, named } from "./dom.js";
import { drawHistory, refreshHistory } from "./history.js";
import { plotSeconds, traffic } from "./traffic.js";
import { drawVerdict } from "./verdict.js";

const POLL_MILLISECONDS = 1000;
const PATIENCE_MILLISECONDS = 15000;

let state = null;
let failure = null;
let timer;
let latestRequest = 0;

async function refresh() {
  clearTimeout(timer);
  if (document.hidden) return redraw();
  const request = ++latestRequest;
  const outcome = await fetchState().catch((error) => error);
  if (request !== latestRequest) return;
  failure = outcome instanceof Error ? outcome : null;
  if (failure instanceof Locked) state = null;
  else timer = setTimeout(refresh, POLL_MILLISECONDS);
  if (!failure) state = outcome;
  redraw();
}

async function fetchState() {
  const signal = AbortSignal.timeout(PATIENCE_MILLISECONDS);
  const fresh = await ask("state", { plot_seconds: plotSeconds() }, signal);
  // Listing conflicts costs more than the rest, so it waits for a sign that they have changed.
  const counts = fresh.status.folders.map((folder) => folder.conflicts);
  fresh.sign = JSON.stringify([counts, fresh.changes[0]?.time]);
  if (fresh.sign === state?.sign) fresh.conflicts = state.conflicts;
  else fresh.conflicts = counts.some(Boolean) ? await ask("conflicts", {}, signal) : [];
  return fresh;
}

function redraw() {
  drawVerdict(state, failure);
  byId("unlock").hidden = !(failure instanceof Locked);
  byId("live").hidden = !state;
  byId("live").inert = Boolean(failure);
  fill(byId("device"), state && named(state.status.name));
  if (!state) return;
  for (const [id, panel] of Object.entries({ attention, folders, peers, transfers, traffic, changes, about })) {
    fill(byId(id), panel(state));
  }
  drawHistory(state);
}

function about({ status }) {
  function lock() {
    forgetToken();
    location.reload();
  }
  return [
    html("span", `syncd ${status.version}`),
    html("span", "This device's ID: ", html("code.id", status.id)),
    html("button.link", { onclick: lock }, "Lock this browser"),
  ];
}

function open() {
  findToken();
  refresh();
}

page.redraw = redraw;
page.refresh = () => {
  refreshHistory();
  return refresh();
};
byId("unlock").onsubmit = (event) => {
  event.preventDefault();
  offerToken(byId("secret").value);
  event.target.reset();
  refresh();
};
document.addEventListener("visibilitychange", refresh);
addEventListener("hashchange", open);
addEventListener("resize", redraw);
redraw();
open();
