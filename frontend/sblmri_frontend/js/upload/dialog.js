// Opening a file: send it, settle what it leaves open, choose the undersampling of an image series, and start.

import { open } from "../address.js";
import { request, requestJson, scanPath } from "../api.js";
import { setText } from "../dom.js";
import { valuesOf } from "../fields.js";
import { bytesName, counted } from "../format.js";
import { showProblem } from "../notices.js";
import { attachDrop, pickedFiles } from "./files.js";
import { answerOf, chosen, dialog, drawFound, drawOptions, drawQuestion, resetChoices, show, showWork, submitted, ui } from "./form.js";
import { sendFiles } from "./transfer.js";

let attempt = new AbortController();
/** The files last opened, which the browser can still read, with what was said about them and the scan that they became. */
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
  // The close event comes a moment later, in which a scan may have been made.
  dialog.oncancel = () => attempt.abort();
  dialog.onclose = () => dialog.open || attempt.abort();
  attachDrop(openFiles);
}

export const canReopen = (scanId) => scanId === last.scanId;
export const reopen = () => openFiles(last.files, last);

/** With `earlier` answers and choices, the user wants to change them, so nothing starts by itself. */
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
    const { scan, ...said } = await settle(await sendFiles(files, onProgress, signal), files, earlier, signal);
    last = { files, ...said, scanId: scan.id };
    dialog.close();
    // Space should now play the scan, and not press the button that opened this dialog.
    document.activeElement.blur();
    open(scan.id);
  } catch (error) {
    if (signal.aborted) return;
    show(error.message, "pick");
    attempt.abort();
  }
}

/** Reads the files, again after each answer, until a scan is made. Raw data that raise no question start at once. */
async function settle(upload, files, earlier, signal) {
  let { answers, choices } = earlier ?? { answers: {}, choices: null };
  let direct = !earlier;
  let reading = null;
  let problem = "";
  resetChoices(choices, Boolean(earlier));
  for (;;) {
    if (!reading) {
      showWork("Reading…");
      reading = await requestJson(`v1/uploads/${upload}/reading`, { json: answers, signal, patience: null });
      problem = reading.problem ?? "";
      drawOptions(answers, files, reading.question?.option);
      if (problem && Object.keys(answers).length) ui.options.open = true;
      ui.question.replaceChildren();
      if (reading.question) drawQuestion(reading.question);
      // If the series that was chosen is gone in this reading, the user chooses again.
      if (reading.series && !drawFound(reading.series, choices?.label)) direct = false;
    }
    const { question, series } = reading;
    const images = series?.some(({ measured }) => !measured);
    if (question) show(problem, "question", "options", "submit");
    else if (series) show(problem, "found", images && "undersampling", "options", "submit");
    else show(problem, "options", "submit", Object.keys(answers).length === 0 && "pick");
    const asking = problem || !series || images || !direct;
    if (asking) await submitted(question ? "Continue" : series ? "Reconstruct" : "Read again", signal);
    if (series) choices = chosen(series);
    const given = asking ? { ...valuesOf(ui.reading), ...(question && answerOf(question)) } : answers;
    if (!series || Object.keys({ ...given, ...answers }).some((name) => given[name] !== answers[name])) {
      [answers, reading] = [given, null];
      direct ||= Boolean(series);
      continue;
    }
    try {
      return { scan: await start({ upload, ...answers, ...choices.sent }, signal), answers, choices };
    } catch (error) {
      if (![422, 429].includes(error.status) || signal.aborted) throw error;
      problem = error.message;
    }
  }
}

/** The server cannot be called back once it is asked, so a scan that is cancelled meanwhile is deleted when it comes. */
async function start(options, signal) {
  showWork("Starting…");
  const scan = await requestJson("v1/scans", { json: { ...options, refine: true }, patience: null });
  if (signal.aborted) await request(scanPath(scan.id), { method: "DELETE", patience: null }).catch((error) => showProblem(error.message));
  signal.throwIfAborted();
  return scan;
}
