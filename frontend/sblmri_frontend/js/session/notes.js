// In plain words: what the frame on screen reports, and the warnings and failures of the whole session.

import { el, icon, setText, syncChildren } from "../dom.js";
import { counted, methodName, significant, whole } from "../format.js";
import { trackLabels } from "../image/stage.js";

export class Notes {
  #listed = -1;

  constructor(view) {
    this.view = view;
    this.prefixes = view.sessions.length > 1 ? trackLabels(view.sessions).map((label) => `${label}: `) : [""];
    view.parts.notesBadge.onclick = () => view.parts.notes.focus();
  }

  draw() {
    const { parts, frames, histories } = this.view;
    const results = frames.map(({ result }) => result);
    const troubles = results.flatMap((result, track) => troublesOf(result).map((text) => this.prefixes[track] + text));
    const failed = results.some(({ status }) => status === "failed");
    parts.status.dataset.level = failed ? "failed" : troubles.length ? "warning" : "fine";
    setText(parts.statusText, troubles.length ? troubles.join(" ") : results.map(summaryOf).join("   |   "));

    const received = histories.reduce((sum, history) => sum + history.received, 0);
    if (received !== this.#listed) this.#list();
    this.#listed = received;
  }

  #list() {
    const { parts, histories, playback } = this.view;
    const notes = histories.flatMap(({ notes }, track) => [...notes.values()].map((note) => ({ ...note, track })));
    notes.sort((a, b) => a.level.localeCompare(b.level) || a.first - b.first);
    const failures = notes.reduce((sum, { level, count }) => sum + (level === "failed" ? count : 0), 0);
    const warnings = notes.filter(({ level }) => level === "warning").length;
    parts.notes.hidden = parts.notesBadge.hidden = notes.length === 0;
    parts.notesBadge.dataset.level = failures ? "failed" : "warning";
    const counts = [failures && counted(failures, "failed frame"), warnings && counted(warnings, "warning")];
    setText(parts.notesCount, counts.filter(Boolean).join(", "));

    const link = () => el("button", { class: "link", onclick: ({ target }) => playback.goTo(Number(target.value)) });
    const create = ({ level }) => el("li", { "data-level": level }, icon("warning"), el("p"), link(), link());
    syncChildren(parts.noteList, notes, ({ track, key }) => track + key, create, (item, note) => {
      const [, text, first, last] = item.children;
      const message = note.level === "failed" ? `Not reconstructed: ${note.message}` : note.message;
      setText(text, `${this.prefixes[note.track]}${message}${note.count > 1 ? ` (${counted(note.count, "frame")})` : ""}`);
      setText(first, `${note.count > 1 ? "first at frame" : "frame"} ${whole(note.first)}`);
      setText(last, `last at ${whole(note.last)}`);
      [first.value, last.value, last.hidden] = [note.first, note.last, note.count === 1];
    });
  }
}

function troublesOf(result) {
  if (result.status !== "failed") return result.warnings;
  return [`Frame ${whole(result.index)} failed. Its measurements are kept, and later frames carry on from the last good one.`];
}

function summaryOf({ method, iterations, converged, noise_std: noise }) {
  const run = `${counted(iterations, "iteration")}, ${converged ? "converged" : "stopped at the limit"}`;
  return [methodName(method), run, noise > 0 && `noise level ${significant(noise, 3)}`].filter(Boolean).join(" · ");
}
