// The banner about the connection, and passing messages.

import { el, icon, setText } from "./dom.js";
import { inPageWords } from "./wording.js";

const banner = document.getElementById("connection");
let lost = false;
let fading;

export function reportConnection(connected) {
  if (connected !== lost) return;
  lost = !connected;
  clearTimeout(fading);
  document.body.classList.toggle("disconnected", lost);
  banner.hidden = false;
  banner.className = lost ? "banner bad" : "banner good";
  if (lost) {
    setText(banner, `Connection to the server lost at ${new Date().toLocaleTimeString()}. Reconnecting…`);
  } else {
    setText(banner, "Reconnected. Any frames that arrived meanwhile are filled in.");
    fading = setTimeout(() => (banner.hidden = true), 4000);
  }
}

export function showProblem(message) {
  const close = el("button", { class: "quiet", "aria-label": "Dismiss", onclick: () => toast.remove() }, icon("close"));
  const toast = el("div", { class: "toast" }, icon("warning"), el("span", {}, inPageWords(message)), close);
  document.getElementById("toasts").replaceChildren(toast);
}

/** A message is about what was on screen when it came. */
export const clearProblem = () => document.getElementById("toasts").replaceChildren();

/** Wraps a button's action so that it cannot run twice at once, and a failure is shown. */
export function action(run) {
  let running = false;
  return async (event) => {
    if (running) return;
    running = true;
    try {
      await run(event);
    } catch (error) {
      showProblem(error.message);
    } finally {
      running = false;
    }
  };
}
