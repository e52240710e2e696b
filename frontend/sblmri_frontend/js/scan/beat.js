// One clean beat from a real-time scan: the menu that asks for it, and its row. It becomes a further series of the slice.

import { request, scanPath } from "../api.js";
import { el } from "../dom.js";
import { counted, whole } from "../format.js";
import { action } from "../notices.js";
import { attachMenu } from "../session/menu.js";
import { DRAWS } from "./draws.js";
import { jobRow } from "./progress.js";

const USUAL_PHASES = 20;

const WORDS = {
  name: "Making one beat",
  running: () => "Making one beat",
  about: "Every normal beat is brought to the end of expiration, and all are solved together.",
  again: "Choose One beat to try again.",
};

export class OneBeat {
  /** The session whose beat opens by itself when it is done. */
  #awaited = null;

  constructor(view) {
    this.view = view;
    attachMenu(view.parts.beat, () => this.#items(), view.signal);
  }

  draw() {
    const { parts, sessions, scan, playback } = this.view;
    const source = scan.sourceOf(sessions[0]);
    parts.beat.hidden = sessions.length > 1 || !source.refinable || Boolean(source.cycle) || source.frames < 2;
    const made = source === this.#awaited && scan.beatOf(source);
    if (!made) return;
    this.#awaited = null;
    this.view.select(made);
    playback.play();
  }

  row() {
    const { view } = this;
    const jobs = view.scan.sessions.filter(({ beat, beat_of: source }) => beat && !source).map(({ beat }) => beat);
    const working = jobRow(view, jobs, WORDS, () => request(`${scanPath(view.scan.id)}/beat`, { method: "DELETE" }));
    const { report } = view.tracks[0];
    if (working || !report || view.dismissed.has(report)) return working;
    const beats = `${whole(report.beats_used)} of ${counted(report.beats.length, "beat")}`;
    const found = report.gating === "ecg" ? "The beats are the ECG's." : "The beats were found in the data.";
    const end = () => {
      view.dismissed.add(report);
      view.redraw();
    };
    const headline = `One beat: ${counted(report.phases, "phase")} from ${beats}, mean R-R ${whole(1000 * report.mean_rr_seconds)} ms`;
    return { id: "beat", state: "done", headline, about: [found, ...report.warnings].join(" "), end };
  }

  #items() {
    const { view } = this;
    const source = view.scan.sourceOf(view.sessions[0]);
    const phases = el("input", { type: "number", min: 2, max: 64, value: source.beat?.options.phases ?? USUAL_PHASES, required: true });
    const bars = el("select", {}, el("option", { value: 0 }, "No"), el("option", { value: DRAWS }, "Yes, which takes longer"));
    const make = action(async () => {
      view.parts.beat.open = false;
      view.select(source);
      const json = { phases: phases.valueAsNumber, draws: Number(bars.value) };
      await request(`${scanPath(view.scan.id)}/beat`, { json, query: { first: source.id }, patience: null });
      view.dismissed.clear();
      await view.refresh();
      this.#awaited = source;
    });
    const fields = [el("label", { class: "field" }, "Phases", phases), el("label", { class: "field wide" }, "Error bars", bars)];
    const onsubmit = (event) => {
      event.preventDefault();
      make();
    };
    return [el("p", {}, "One clean heartbeat from the normal beats of a free-breathing scan"), el("form", { onsubmit }, ...fields, el("button", { class: "primary" }, "Make one beat"))];
  }
}
