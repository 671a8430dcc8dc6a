// Buttons that change something: each runs once at a time, and says how it went.

import { byId, fill, html, icon } from "./dom.js";

const TOAST_MILLISECONDS = 6000;
const running = new Set();
let toastTimer;

/** `redraw`: show what is known again. `refresh`: ask the daemon first. */
export const page = { redraw() {}, async refresh() {} };

/** `work` returns what to tell the user, if anything. `key` tells this button from every other. */
export function action(label, key, work, { style = "plain", description = null } = {}) {
  const id = JSON.stringify(key);
  async function onclick() {
    if (running.has(id)) return;
    running.add(id);
    page.redraw();
    try {
      const outcome = await work();
      if (outcome) tell(outcome);
    } catch (error) {
      tell(error.message, { failed: true });
    }
    await page.refresh();
    running.delete(id);
    page.redraw();
  }
  // A button that is really disabled would lose the keyboard's focus.
  const attributes = { key, onclick, "aria-disabled": running.has(id), "aria-label": description };
  return html(`button.${style}`, attributes, label);
}

/** A failure stays until it is dismissed. */
function tell(message, { failed = false } = {}) {
  const dismiss = () => fill(byId("toast"));
  const close = html("button.link", { onclick: dismiss, "aria-label": "Dismiss" }, icon("cross"));
  fill(byId("toast"), html(failed ? "div.bad" : "div.good", html("span", message), close));
  clearTimeout(toastTimer);
  if (!failed) toastTimer = setTimeout(dismiss, TOAST_MILLISECONDS);
}

export function confirmed(question, detail, yes) {
  const dialog = byId("confirm");
  fill(byId("confirm-question"), question);
  fill(byId("confirm-detail"), detail);
  fill(byId("confirm-yes"), yes);
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => (dialog.onclose = () => resolve(dialog.returnValue === "yes")));
}
