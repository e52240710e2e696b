// The sections of the dialog that opens a file.

import { el, parts, setAttributes, setText } from "../dom.js";
import { field, offer, offerEffort, solverFields, valuesOf } from "../fields.js";
import { counted, isDense, sizeName } from "../format.js";
import { inPageWords, options } from "../wording.js";

export const dialog = document.getElementById("upload");
export const ui = parts(dialog);

const SECTIONS = ["pick", "working", "question", "found", "undersampling", "options", "submit"];
const LATTICES = ["interleaved", "regular"];
/** Gaussian measurements need a dense matrix, so larger images are shrunk to this side. */
const GAUSSIAN_SIDE = 32;
const MOST_LISTED_FILES = 200;

const SAMPLING_FIELDS = [ui.sampling, ui.percent, ui.acceleration, ui.coils];
const FIRST_SAMPLING = SAMPLING_FIELDS.map(({ value }) => value);

ui.sampling.onchange = offerFields;

function offerFields() {
  const [onLattice, gaussian] = [LATTICES.includes(ui.sampling.value), ui.sampling.value === "gaussian"];
  for (const [input, used] of [[ui.percent, !onLattice], [ui.acceleration, onLattice], [ui.coils, !gaussian]]) offer(input, used);
  offerEffort(ui.solver, ui.undersampling.hidden ? !ui.found.isDense : !gaussian);
}

/** Shows the named sections, under the `problem` if there is one. One that names an option opens the options. The fields of the others are neither checked nor sent. */
export function show(problem, ...names) {
  for (const name of SECTIONS) ui[name].hidden = ui[name].disabled = !names.includes(name);
  if (names.includes("found")) offerFields();
  setText(ui.problem, inPageWords(problem));
  ui.problem.hidden = !problem;
  if (inPageWords(problem) !== problem) ui.options.open = true;
}

export function showWork(text, done, total) {
  show("", "working");
  setText(ui.workText, text);
  setAttributes(ui.progress, { value: done, max: total });
}

/** Resolves when the form is submitted; never, if the attempt ends first. */
export function submitted(label, signal) {
  setText(ui.submit, label);
  ((!ui.question.hidden && ui.question.querySelector("input")) || ui.submit).focus();
  return new Promise((resolve) => {
    const onSubmit = (event) => {
      event.preventDefault();
      resolve();
    };
    ui.form.addEventListener("submit", onSubmit, { once: true, signal });
  });
}

/** To what `chosen` gave before, or else to the defaults. */
export function resetChoices(earlier, optionsOpen) {
  ui.solver.replaceChildren(...solverFields(earlier?.sent));
  SAMPLING_FIELDS.forEach((input, n) => (input.value = (earlier?.sampling ?? FIRST_SAMPLING)[n]));
  ui.options.open = optionsOpen;
}

/** A field for each way of reading a file, but the one `asked` about. Those that name a file offer the dropped ones. */
export function drawOptions(answers, files, asked) {
  const names = files.length > 1 ? files.slice(0, MOST_LISTED_FILES).map(({ name }) => name) : [];
  const fields = options.reading.map((option) => {
    const value = answers[option.name];
    const choices = option.names_a_file ? [...(option.choices ?? []), ...names] : option.choices;
    const offered = choices && [...new Set([...choices.map(String), ...(value ? [value] : [])])];
    return offered?.length === 0 || option.name === asked ? "" : field({ ...option, choices: offered }, value, "automatic");
  });
  ui.reading.replaceChildren(...fields);
}

/** No choice is made beforehand: the server asks only when it cannot tell. Any other answer can be given too. */
export function drawQuestion({ found, option, choices }) {
  const declared = options.reading.find(({ name }) => name === option);
  const name = declared.title.toLowerCase();
  const rest = declared.choices?.filter((choice) => choices.every(({ value }) => value !== choice));
  const other = field({ name: "other", title: choices.length ? "Or another" : declared.title, about: declared.about, choices: rest }, null, "…");
  const input = other.lastChild;
  const radios = choices.map(({ value }) => el("input", { type: "radio", name: "choice", value, required: true, onchange: () => (input.value = "") }));
  input.required = choices.length === 0;
  input.oninput = () => radios.forEach((radio) => Object.assign(radio, { required: !input.value.trim(), checked: false }));
  other.hidden = rest ? rest.length === 0 : declared.names_a_file;
  const rows = choices.map(({ value, meaning }, n) => el("label", { class: "choice" }, radios[n], el("code", {}, value), inPageWords(meaning)));
  ui.question.replaceChildren(el("legend", {}, `Which ${name}?`), el("p", {}, inPageWords(found)), ...rows, other);
  if (inPageWords(found) !== found) ui.options.open = true;
}

export function answerOf({ option }) {
  const form = new FormData(ui.form);
  return { [option]: form.get("other")?.trim() || form.get("choice") };
}

/** Chooses the series of that `label` again, and returns false if there is no such. */
export function drawFound(series, label) {
  const each = series.map(({ label }, n) => el("option", { value: n }, label || `Series ${n}`));
  ui.series.replaceChildren(el("option", { value: "" }, `All ${series.length}, as one scan`), ...each);
  ui.series.closest(".fields").hidden = series.length === 1;
  const again = series.findIndex((each) => each.label === label);
  if (again >= 0) ui.series.value = again;
  ui.found.isDense = series.every(isDense);
  ui.series.onchange = () => {
    const { count, shape, understood } = series[Number(ui.series.value)];
    setText(ui.understood, `${count === null ? "Frames" : counted(count, "frame")} of ${sizeName(shape)}\n${inPageWords(understood)}`);
  };
  ui.series.onchange();
  return label === undefined || again >= 0;
}

/** The options to send, which are those on show, and what it takes to show them again. */
export function chosen(series) {
  const place = ui.series.value === "" ? null : Number(ui.series.value);
  const simulated = !ui.undersampling.hidden && (place === null || !series[place].measured);
  const sent = { slice: place, ...valuesOf(ui.solver), ...(simulated && undersampling()) };
  return { sent, label: series[place]?.label, sampling: SAMPLING_FIELDS.map(({ value }) => value) };
}

function undersampling() {
  const { percent, ...given } = valuesOf(ui.undersampling);
  const fraction = percent && parseFloat(percent.replace(",", ".")) / 100;
  return { ...given, fraction, largest_side: given.sampling === "gaussian" ? GAUSSIAN_SIDE : undefined };
}
