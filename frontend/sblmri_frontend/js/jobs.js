// Work that the server does on a scan (an import, a comparison, the demo, refinement): its progress, and a way to stop it.

import { request, scanPath } from "./api.js";
import { el, icon, setAttributes, setText, syncChildren } from "./dom.js";
import { counted, whole } from "./format.js";
import { action } from "./notices.js";
import { canReopen, reopen } from "./upload/dialog.js";
import { inPageWords } from "./wording.js";

/** The sources that the server itself feeds, and can stop. */
const OWN_SOURCES = ["file", "rerun", "demo"];
const dismissed = new Set();

/** `rows` are { id, state, headline, about, done, total, end }, where `end()` stops or dismisses the work. */
export function drawJobs(root, rows) {
  const create = ({ id }) => {
    const progress = el("progress", { "aria-label": "Progress" });
    const again = el("button", { class: "small", onclick: () => reopen() }, "Read differently…");
    again.hidden = !canReopen(id);
    const row = el("div", { class: "job" }, el("p", {}, el("b"), el("span")), progress, again, el("button", { onclick: action(() => row.end()) }));
    return row;
  };
  syncChildren(root, rows, ({ id }) => id, create, (row, job) => {
    const [{ children: [headline, about] }, progress, , button] = row.children;
    const running = job.state === "running";
    row.end = job.end;
    setText(headline, inPageWords(job.headline));
    setText(about, inPageWords(job.about));
    progress.hidden = !running || job.total === 0;
    setAttributes(progress, { max: job.total, value: job.total ? job.done : null });
    if (row.dataset.state === job.state) return;
    row.dataset.state = job.state;
    button.replaceChildren(running ? "Stop" : icon("close"));
    setAttributes(button, { class: running ? "small" : "quiet", "aria-label": running ? null : "Dismiss" });
  });
}

/** The row that says how a scan is being made, or how that ended. Null when there is nothing to say. */
export function originRow({ id, origin, sessions, incomplete }, view) {
  if (!origin || dismissed.has(id) || !(OWN_SOURCES.includes(origin.source) || origin.status === "failed")) return null;
  const done = sessions.reduce((sum, { frames, beat_of: source }) => sum + (source ? 0 : frames), 0);
  const { status: state, expected_frames: total, follow, error } = origin;
  const stop = async () => {
    await request(`${scanPath(id)}/stop`, { method: "POST" });
    await view.directory.refresh();
  };
  const dismiss = () => {
    dismissed.add(id);
    view.redraw();
  };
  const ended = incomplete ? `Stopped: ${incomplete}` : `Stopped after ${counted(done, "frame")}`;
  const headlines = {
    running: follow ? `Following: ${counted(done, "frame")} so far` : total ? `${whole(done)} of ${counted(total, "frame")}` : counted(done, "frame"),
    done: `Finished ${counted(done, "frame")}`,
    stopped: ended,
    failed: `${ended}. The cause: ${error}`,
  };
  return { id, state, headline: headlines[state], about: origin.understood, done, total: follow ? 0 : total, end: state === "running" ? stop : dismiss };
}
