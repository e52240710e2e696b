// Work that the server does for the page (a file, a comparison, the demo, refinement): its progress, and a way to stop it.

import { request } from "./api.js";
import { el, icon, setAttributes, setText, syncChildren } from "./dom.js";
import { counted, whole } from "./format.js";
import { action } from "./notices.js";
import { canReopen, reopen } from "./upload/dialog.js";
import { inPageWords } from "./wording.js";

/** `rows` are { id, state, headline, about, done, total, end }, where `end()` stops or dismisses the work. */
export function drawJobs(root, rows) {
  const create = ({ id, end }) => {
    const progress = el("progress", { "aria-label": "Progress" });
    const again = el("button", { class: "small", onclick: () => reopen() }, "Read differently…");
    again.hidden = !canReopen(id);
    return el("div", { class: "job" }, el("p", {}, el("b"), el("span")), progress, again, el("button", { onclick: action(end) }));
  };
  syncChildren(root, rows, ({ id }) => id, create, (row, job) => {
    const [{ children: [headline, about] }, progress, , button] = row.children;
    const running = job.state === "running";
    setText(headline, inPageWords(job.headline));
    setText(about, inPageWords(job.about));
    progress.hidden = !running;
    setAttributes(progress, { max: job.total, value: job.total ? job.done : null });
    if (row.dataset.state === job.state) return;
    row.dataset.state = job.state;
    button.replaceChildren(running ? "Stop" : icon("close"));
    setAttributes(button, { class: running ? "small" : "quiet", "aria-label": running ? null : "Dismiss" });
  });
}

export function jobRow(job, directory) {
  const end = async () => {
    await request(`v1/internal/jobs/${job.id}`, { method: "DELETE" });
    await directory.refresh();
  };
  return { ...job, headline: headlineOf(job), end };
}

function headlineOf({ state, done, total, error }) {
  if (state === "failed") return `Stopped after ${counted(done, "frame")}: ${error}`;
  if (state === "stopped") return `Stopped after ${counted(done, "frame")}`;
  if (state === "done") return `Finished ${counted(done, "frame")}`;
  return total ? `${whole(done)} of ${counted(total, "frame")}` : counted(done, "frame");
}
