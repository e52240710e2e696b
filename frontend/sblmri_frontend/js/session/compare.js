// The Compare menu: the same measurements under other settings, or another scan beside this one.

import { addressOf, open } from "../address.js";
import { internalPath, requestJson } from "../api.js";
import { el } from "../dom.js";
import { solverFields, valuesOf } from "../fields.js";
import { scanName } from "../format.js";
import { action } from "../notices.js";

const MOST_OFFERED = 8;

export function compareItems({ sessions, scan, directory }) {
  const [session] = sessions;
  const run = el("button", { class: "primary", disabled: true }, "Run and compare");
  const form = el("form", {}, ...solverFields(session), run);
  const changes = () => Object.entries(valuesOf(form)).filter(([name, value]) => value !== `${session[name]}`);
  form.onchange = () => (run.disabled = changes().length === 0);
  form.onsubmit = (event) => {
    event.preventDefault();
    rerun();
  };
  const rerun = action(async () => {
    const job = await requestJson(`${internalPath(session.id)}/reruns`, { json: Object.fromEntries(changes()), patience: null });
    open(session.id, job.sessions[0]);
  });
  const alike = directory.scans.filter((other) => other.id !== scan.id && other.only && `${other.shape}` === `${session.shown.shape}`);
  return [
    el("p", {}, `Run ${scan.sessions.length > 1 ? "this series'" : "the same"} measurements with other settings`),
    form,
    alike.length > 0 && el("p", {}, "Or set beside"),
    ...alike.slice(0, MOST_OFFERED).map((other) => el("a", { href: addressOf(session.id, other.only) }, scanName(other))),
    sessions.length > 1 && el("a", { href: addressOf(session.id), class: "apart" }, "Stop comparing"),
  ];
}
