// The Compare menu: the same measurements under other settings, or another scan beside this one.

import { addressOf, open } from "../address.js";
import { requestJson, scanPath } from "../api.js";
import { el } from "../dom.js";
import { offerEffort, solverFields, valuesOf } from "../fields.js";
import { dateName, isDense } from "../format.js";
import { action } from "../notices.js";

const MOST_OFFERED = 8;

export function compareItems({ sessions, scan, directory }) {
  const [session] = sessions;
  const run = el("button", { class: "primary", disabled: true }, "Run and compare");
  const form = el("form", {}, ...solverFields(session), run);
  offerEffort(form, !isDense(session));
  const changes = () => Object.entries(valuesOf(form)).filter(([name, value]) => value !== `${session[name]}`);
  form.onchange = () => (run.disabled = changes().length === 0);
  form.onsubmit = (event) => {
    event.preventDefault();
    rerun();
  };
  const rerun = action(async () => {
    const json = { ...Object.fromEntries(changes()), session: session.id, follow: true };
    const made = await requestJson(`${scanPath(scan.id)}/reruns`, { json, patience: null });
    open(session.id, made.sessions[0].id);
  });
  const alike = directory.scans.filter((other) => other.id !== scan.id && other.only && `${other.shape}` === `${session.shown.shape}`);
  return [
    el("p", {}, `Run ${scan.sessions.length > 1 ? "this series'" : "the same"} measurements with other settings`),
    form,
    alike.length > 0 && el("p", {}, "Or set beside"),
    ...alike.slice(0, MOST_OFFERED).map((other) => el("a", { href: addressOf(session.id, other.only), title: `${other.name}, ${dateName(other.created)}` }, other.name)),
    sessions.length > 1 && el("a", { href: addressOf(session.id), class: "apart" }, "Stop comparing"),
  ];
}
