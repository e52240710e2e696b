// Form fields for the options that the server declares.

import { el } from "./dom.js";
import { methodName } from "./format.js";
import { options } from "./wording.js";

/** A labelled list of the option's choices, or else a box to type in. `blank` names the choice of leaving it open. */
export function field({ name, title, about, choices }, value, blank) {
  const option = (choice, text) => el("option", { value: choice, selected: `${choice}` === `${value}` }, text);
  const listed = choices?.map((choice) => option(choice, name === "method" ? methodName(choice) : choice === true ? "yes" : `${choice}`));
  const input = listed ? el("select", { name }, blank && option("", blank), ...listed) : el("input", { name, value, placeholder: about });
  return el("label", { class: "field", title: about }, title, input);
}

/** The solver's settings, at the values given (a session's, for one) or else at their defaults. */
export function solverFields(session) {
  return options.solver.map((option) => {
    const value = session?.[option.name] ?? option.default;
    return field(option, value, value === null ? "automatic" : null);
  });
}

/** A field that is not offered is hidden, and is neither checked nor sent. */
export function offer(input, offered) {
  input.disabled = input.closest(".field").hidden = !offered;
}

/** Only the k-space solvers have an effort. */
export const offerEffort = (root, inKspace) => offer(root.querySelector("[name=effort]"), inKspace);

/** The fields under `root` that are filled in, by name. */
export function valuesOf(root) {
  const filled = [...root.querySelectorAll("[name]:enabled")].filter(({ value }) => value.trim());
  return Object.fromEntries(filled.map(({ name, value }) => [name, value.trim()]));
}
