// Opening a file: send it, settle what it leaves open, choose the undersampling of an image series, and start.

import { open } from "../address.js";
import { requestJson } from "../api.js";
import { el, parts, setAttributes, setText } from "../dom.js";
import { bytesName, counted, sizeName } from "../format.js";
import { showProblem } from "../notices.js";
import { droppedFiles, pickedFiles } from "./files.js";
import { sendFiles } from "./transfer.js";

const dialog = document.getElementById("upload");
const ui = parts(dialog);
const SECTIONS = ["pick", "working", "question", "found", "undersampling", "problem", "submit"];
/** Gaussian measurements need a dense matrix, so larger images are shrunk to this side. */
const GAUSSIAN_SIDE = 32;

let attempt = new AbortController();

export function attachUpload() {
  document.getElementById("open-file").onclick = () => {
    setText(ui.title, "Open a file");
    show("pick");
    dialog.showModal();
  };
  for (const [button, input] of [[ui.pickFiles, ui.files], [ui.pickFolder, ui.folder]]) {
    button.onclick = () => input.click();
    input.onchange = () => {
      openFiles(pickedFiles(input.files));
      input.value = "";
    };
  }
  dialog.onclose = () => dialog.open || attempt.abort();
  ui.sampling.onchange = () => (ui.coils.disabled = ui.sampling.value === "gaussian");
  attachDrop();
}

function attachDrop() {
  const hint = document.getElementById("drop-hint");
  let depth = 0;
  const listen = (type, change) =>
    addEventListener(type, (event) => {
      if (!event.dataTransfer?.types.includes("Files")) return;
      event.preventDefault();
      if (document.body.classList.contains("signed-out")) return;
      depth = type === "drop" ? 0 : Math.max(depth + change, 0);
      hint.hidden = depth === 0;
      if (type === "drop") droppedFiles(event.dataTransfer).then(openFiles, (error) => showProblem(error.message));
    });
  for (const [type, change] of Object.entries({ dragenter: 1, dragleave: -1, dragover: 0, drop: 0 })) listen(type, change);
}

function show(...names) {
  for (const name of SECTIONS) ui[name].hidden = !names.includes(name);
}

function showWork(text, done, total) {
  show("working");
  setText(ui.workText, text);
  setAttributes(ui.progress, { value: done, max: total });
}

/** Resolves when the form is submitted; never, if the attempt ends first. */
function submitted(label, signal) {
  setText(ui.submit, label);
  return new Promise((resolve) => {
    const onSubmit = (event) => {
      event.preventDefault();
      resolve();
    };
    ui.form.addEventListener("submit", onSubmit, { once: true, signal });
  });
}

async function openFiles(files) {
  attempt.abort();
  attempt = new AbortController();
  const { signal } = attempt;
  const folder = files[0]?.name.includes("/") && files[0].name.split("/")[0];
  setText(ui.title, folder || (files.length > 2 ? counted(files.length, "file") : files.map(({ name }) => name).join(", ")));
  if (!dialog.open) dialog.showModal();
  try {
    if (files.length === 0) throw new Error("There is no file in that.");
    const onProgress = (sent, total) => showWork(`Sending ${bytesName(sent)} of ${bytesName(total)}`, sent, total);
    showWork("Sending…");
    const path = await sendFiles(files, onProgress, signal);
    const job = await reconstruct(path, await understand(path, signal), signal);
    dialog.close();
    open(job.sessions[0]);
  } catch (error) {
    if (signal.aborted) return;
    setText(ui.problem, error.message);
    show("problem", "pick");
    attempt.abort();
  }
}

/** Asks the user each question that the file raises, until it can be read. */
async function understand(path, signal) {
  const answers = {};
  let asked = null;
  for (;;) {
    showWork("Reading…");
    const { series, question, problem } = await requestJson(`${path}/reading`, { json: answers, signal, patience: null });
    if (series) return { series, answers };
    if (!question && !asked) throw new Error(problem);
    asked = question ?? asked;
    drawQuestion(asked);
    setText(ui.problem, problem ?? "");
    show("question", "submit", problem && "problem");
    ui.question.querySelector("input").focus();
    await submitted("Continue", signal);
    const form = new FormData(ui.form);
    answers[asked.option] = form.get("typed")?.trim() || form.get("choice");
    if (form.has("oversampling")) answers.oversampling = Number(form.get("oversampling"));
  }
}

function drawQuestion({ found, option, choices, free }) {
  const choice = ({ value, meaning }, n) => {
    const radio = el("input", { type: "radio", name: "choice", value, checked: n === 0 });
    return el("label", { class: "choice" }, radio, el("code", {}, value), meaning);
  };
  const name = option.replace("_", " ");
  const typed = el("label", { class: "field" }, choices.length ? `Or other ${name}` : name, el("input", { name: "typed" }));
  const legend = el("legend", {}, `Which ${name}?`);
  ui.question.replaceChildren(legend, el("p", {}, found), ...choices.map(choice), free ? typed : "");
  if (option !== "trajectory") return;
  const factor = el("input", { type: "number", name: "oversampling", min: 1, max: 64, step: "any", value: 1, required: true });
  ui.question.append(el("label", { class: "field" }, "Readout oversampling (often 2 in a scanner's raw data)", factor));
}

/** One measured sequence starts at once. Anything else needs a choice first. */
async function reconstruct(path, { series, answers }, signal) {
  const start = (choices) => requestJson(`${path}/jobs`, { json: { answers, ...choices }, signal, patience: null });
  const images = series.some(({ measured }) => !measured);
  if (series.length === 1 && !images) return start({});

  const options = series.map(({ label }, n) => el("option", { value: n }, label || `Sequence ${n + 1}`));
  ui.series.replaceChildren(...options, el("option", { value: "" }, `All ${series.length}, one after another`));
  ui.series.parentElement.hidden = series.length === 1;
  ui.series.onchange = () => {
    const { count, shape, understood } = series[Number(ui.series.value)];
    setText(ui.understood, `${count === null ? "Frames" : counted(count, "frame")} of ${sizeName(shape)}\n${understood}`);
  };
  ui.series.onchange();
  for (let problem = ""; ; ) {
    setText(ui.problem, problem);
    show("found", images && "undersampling", "submit", problem && "problem");
    ui.submit.focus();
    await submitted("Reconstruct", signal);
    showWork("Starting…");
    try {
      const chosen = ui.series.value === "" ? null : Number(ui.series.value);
      return await start({ series: chosen, method: ui.method.value, undersampling: undersampling() });
    } catch (error) {
      if (![422, 429].includes(error.status)) throw error;
      problem = error.message;
    }
  }
}

function undersampling() {
  const gaussian = ui.sampling.value === "gaussian";
  return {
    sampling: ui.sampling.value,
    fraction: ui.percent.valueAsNumber / 100,
    coils: gaussian ? 1 : Number(ui.coils.value),
    largest_side: gaussian ? GAUSSIAN_SIDE : undefined,
  };
}
