// Opening a file: send it, settle what it leaves open, choose the undersampling of an image series, and start.

import { open } from "../address.js";
import { requestJson } from "../api.js";
import { setText } from "../dom.js";
import { valuesOf } from "../fields.js";
import { bytesName, counted } from "../format.js";
import { attachDrop, pickedFiles } from "./files.js";
import { answerOf, dialog, drawFound, drawOptions, drawQuestion, resetChoices, show, showWork, submitted, ui, undersampling } from "./form.js";
import { sendFiles } from "./transfer.js";

let attempt = new AbortController();
/** The files last opened, which the browser can still read, with their answers and the job that they became. */
let last = {};

export function attachUpload() {
  document.getElementById("open-file").onclick = () => {
    setText(ui.title, "Open a file");
    show("", "pick");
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
  attachDrop(openFiles);
}

export const canReopen = (jobId) => jobId === last.jobId;
export const reopen = () => openFiles(last.files, last.answers);

/** With `earlier` answers, the user wants to change them, so nothing starts by itself. */
async function openFiles(files, earlier) {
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
    resetChoices(Boolean(earlier));
    const { job, answers } = await settle(path, files, earlier, signal);
    last = { files, answers, jobId: job.id };
    dialog.close();
    // Space should now play the scan, and not press the button that opened this dialog.
    document.activeElement.blur();
    open(job.sessions[0]);
  } catch (error) {
    if (signal.aborted) return;
    show(error.message, "pick");
    attempt.abort();
  }
}

/** Reads the files, again after each answer, until a job starts. Raw data that raise no question start at once. */
async function settle(path, files, earlier, signal) {
  let answers = earlier ?? {};
  let direct = !earlier;
  let reading = null;
  let problem = "";
  const post = (route, json) => requestJson(`${path}/${route}`, { json, signal, patience: null });
  const start = async () => {
    showWork("Starting…");
    const series = ui.series.value === "" ? null : Number(ui.series.value);
    try {
      return await post("jobs", { answers, series, solver: valuesOf(ui.solver), undersampling: undersampling() });
    } catch (error) {
      if (![422, 429].includes(error.status)) throw error;
      problem = error.message;
    }
  };
  for (;;) {
    if (!reading) {
      showWork("Reading…");
      reading = await post("reading", answers);
      problem = reading.problem ?? "";
      drawOptions(answers, files, reading.question?.option);
      if (problem && Object.keys(answers).length) ui.options.open = true;
      ui.question.replaceChildren();
      if (reading.question) drawQuestion(reading.question);
      if (reading.series) drawFound(reading.series);
    }
    const { question, series } = reading;
    const images = series?.some(({ measured }) => !measured);
    if (problem || !series || images || !direct) {
      if (question) show(problem, "question", "options", "submit");
      else if (series) show(problem, "found", images && "undersampling", "options", "submit");
      else show(problem, "options", "submit", Object.keys(answers).length === 0 && "pick");
      await submitted(question ? "Continue" : series ? "Reconstruct" : "Read again", signal);
      const given = { ...valuesOf(ui.reading), ...(question && answerOf(question)) };
      if (!series || Object.keys({ ...given, ...answers }).some((name) => given[name] !== answers[name])) {
        [answers, reading] = [given, null];
        direct ||= Boolean(series);
        continue;
      }
    }
    const job = await start();
    if (job) return { job, answers };
  }
}
