// Work that the server does for the page (a file, a second method, the demo): its progress, and a way to stop it.

import { request } from "./api.js";
import { el, icon, setAttributes, setText, syncChildren } from "./dom.js";
import { counted, whole } from "./format.js";
import { action } from "./notices.js";

export function drawJobs(root, jobs, directory) {
  const create = (job) => {
    const end = async () => {
      await request(`v1/internal/jobs/${job.id}`, { method: "DELETE" });
      await directory.refresh();
    };
    const progress = el("progress", { "aria-label": "Frames reconstructed" });
    return el("div", { class: "job" }, el("p", {}, el("b"), el("span")), progress, el("button", { onclick: action(end) }));
  };
  syncChildren(root, jobs, (job) => job.id, create, (row, job) => {
    const [{ children: [state, about] }, progress, button] = row.children;
    const running = job.state === "running";
    setText(state, stateOf(job));
    setText(about, job.about);
    progress.hidden = !running;
    setAttributes(progress, { max: job.total, value: job.total ? job.done : null });
    if (row.dataset.state === job.state) return;
    row.dataset.state = job.state;
    button.replaceChildren(running ? "Stop" : icon("close"));
    setAttributes(button, { class: running ? "small" : "quiet", "aria-label": running ? null : "Dismiss" });
  });
}

function stateOf({ state, done, total, error }) {
  if (state === "failed") return `Stopped after ${counted(done, "frame")}: ${error}`;
  if (state === "stopped") return `Stopped after ${counted(done, "frame")}`;
  if (state === "done") return `Finished ${counted(done, "frame")}`;
  return total ? `${whole(done)} of ${counted(total, "frame")}` : counted(done, "frame");
}
