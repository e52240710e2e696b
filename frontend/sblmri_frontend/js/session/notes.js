// In plain words: what the frame on screen reports, what the next one waits for, and the warnings and failures of the whole session.

import { el, icon, setText, syncChildren } from "../dom.js";
import { counted, methodName, sessionName, significant, whole } from "../format.js";
import { PROVISIONAL } from "../image/stage.js";
import { inPageWords } from "../wording.js";

const MOST_DAMAGE = 3;

export class Notes {
  #listed = "";

  constructor(view) {
    this.view = view;
    this.prefixes = view.sessions.length > 1 ? view.labels.map((label) => `${label}: `) : [""];
    view.parts.notesBadge.onclick = () => view.parts.notes.focus();
  }

  draw() {
    const { parts, frames, tiles, tracks, sessions, scan } = this.view;
    const own = tiles.filter(({ session, result }) => session === sessions[0] && result);
    const results = [...frames, ...own].map(({ result }) => result);
    const troubles = results.flatMap((result, track) => troublesOf(result).map((text) => this.prefixes[track] + text));
    const failed = results.some(({ status }) => status === "failed");
    parts.status.dataset.level = failed ? "failed" : troubles.length ? "warning" : "fine";
    const text = troubles.length ? inPageWords(troubles.join(" ")) : results.map(summaryOf).join("   |   ");
    setText(parts.statusText, text);
    parts.status.title = text;

    const wait = waitOf([...sessions, ...scan.sessions], sessions);
    parts.wait.hidden = !wait;
    setText(parts.waitText, wait);
    const behind = Math.max(0, ...sessions.map(({ behind_seconds: seconds }) => seconds ?? 0));
    setText(parts.behind, behind ? `Falling behind: frames come faster than they are solved, so the newest image is ${significant(behind, 2)} s late.` : "");
    const damage = [...new Set(this.view.scans.flatMap((each) => each.sessions))].flatMap((each) => each.damage.map((line) => (scan.sessions.length > 1 ? `${sessionName(each)}: ${line}` : line)));
    setText(parts.damage, damage.length ? `Damaged on the server's disk: ${damage.slice(0, MOST_DAMAGE).join("; ")}${damage.length > MOST_DAMAGE ? "; and more" : ""}.` : "");

    const received = `${tracks.map(({ version }) => version)}`;
    if (received !== this.#listed) this.#list();
    this.#listed = received;
  }

  #list() {
    const { parts, tracks, playback } = this.view;
    const notes = tracks.flatMap(({ history, refined }, track) => {
      const added = [...refined.notes.values()].filter(({ key }) => !history.notes.has(key));
      const all = [...history.notes.values(), ...added.map((note) => ({ ...note, message: `Refined: ${note.message}` }))];
      return all.map((note) => ({ ...note, track }));
    });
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
      setText(text, `${this.prefixes[note.track]}${inPageWords(message)}${note.count > 1 ? ` (${counted(note.count, "frame")})` : ""}`);
      setText(first, `${note.count > 1 ? "first at frame" : "frame"} ${whole(note.first)}`);
      setText(last, `last at ${whole(note.last)}`);
      [first.value, last.value, last.hidden] = [note.first, note.last, note.count === 1];
    });
  }
}

/** Why the next frame is slow to come, if it is. */
function waitOf(related, shown) {
  if (related.some(({ compiling }) => compiling)) return "Compiling the solver for this computer. This happens once, and can take a minute.";
  const slow = shown.find(({ solving_seconds: seconds }) => seconds);
  return slow ? `Solving frame ${whole(slow.finished)}: ${whole(slow.solving_seconds)} s so far` : "";
}

function troublesOf(result) {
  const unsaid = result.provisional && !result.warnings.some((warning) => /provisional/i.test(warning));
  if (result.status !== "failed") return unsaid ? [...result.warnings, PROVISIONAL] : result.warnings;
  return [`Frame ${whole(result.index)} failed. Its measurements are kept, and later frames carry on from the last good one.`];
}

function summaryOf({ method, iterations, converged, noise_std: noise }) {
  const run = iterations !== null && `${counted(iterations, "iteration")}, ${converged ? "converged" : "stopped at the limit"}`;
  return [methodName(method), run, noise > 0 && `noise level ${significant(noise, 3)}`].filter(Boolean).join(" · ");
}
