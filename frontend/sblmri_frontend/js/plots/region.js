// The mean inside the drawn region, over the whole session: of the intensity, or of a difference in phase.

import { download, internalPath } from "../api.js";
import { el, icon, setText } from "../dom.js";
import { significant, whole } from "../format.js";
import { action } from "../notices.js";
import { FrameRing, KEPT_FRAMES } from "../session/history.js";
import { paced } from "../timing.js";
import { Chart, padded, TRACK_COLOURS } from "./chart.js";
import { removeButton, Sampler, sourceOf } from "./sampling.js";

const NOTHING = new FrameRing();

const QUANTITIES = {
  region: { title: "Region mean", digits: 4, least: (high) => 0.02 * Math.abs(high) || 1 },
  "region-phase": { title: "Region phase difference, rad", digits: 3, least: () => 0.2 },
};

export class RegionChart {
  /** `name` is one of the quantities. */
  constructor(view, name, signal) {
    const { playback, sessions, labels } = view;
    const { title, digits, least } = QUANTITIES[name];
    Object.assign(this, { view, name, title, changed: paced(() => this.#draw(), 200, signal) });
    this.curves = sessions.map((_, track) => this.#curve(track, signal));
    const label = "Download this curve as CSV";
    const save = el("button", { class: "quiet", "aria-label": label, title: label, onclick: action(() => this.#save()) }, icon("download"));
    const line = (curve, track) => ({ label: "", about: labels[track], colour: TRACK_COLOURS[track], ring: () => (curve.sampler.isCurrent ? curve.means : NOTHING) });
    const options = {
      name,
      title,
      lines: this.curves.map(line),
      format: (value) => significant(value, digits),
      range: (low, high) => padded(low, high, least(high)),
      tools: [el("i", { class: "spinner loading" }), save, removeButton("region", view.scene)],
    };
    this.chart = new Chart(options, view, signal);
    this.root = this.chart.root;
    this.span = () => ({ start: Math.max(0, playback.latest + 1 - KEPT_FRAMES), stop: playback.latest + 1, near: playback.index });
    for (const { sampler } of this.curves) sampler.run();
  }

  mark(index) {
    this.chart.mark(index);
    if (!this.curves.every(({ sampler }) => sampler.isCurrent)) this.changed();
  }

  #curve(track, signal) {
    const curve = { means: new FrameRing(), count: 0 };
    const store = {
      span: () => this.span(),
      changed: this.changed,
      source: () => sourceOf(this.view, track, this.name),
      has: (index) => curve.means.has(index),
      set: (index, [mean]) => (curve.means.set(index, mean), curve.count++),
      clear: () => Object.assign(curve, { means: new FrameRing(), count: 0 }),
    };
    return Object.assign(curve, { sampler: new Sampler("region", this.view.scene, store, signal) });
  }

  /** A curve that lacks frames says so, but for the last few of a running scan. */
  #draw() {
    const samplers = this.curves.map(({ sampler }) => sampler);
    const source = sourceOf(this.view, 0, this.name);
    const [loading, frames] = [samplers.some((sampler) => sampler.isLoading), this.view.playback.latest + 1];
    const count = Math.min(...this.curves.map(({ sampler, count }) => (sampler.isCurrent ? count : 0)));
    const partial = count < Math.min(frames, KEPT_FRAMES) && (loading || source.refined);
    const remarks = [source.refined && "refined", partial && `${whole(count)} of ${whole(frames)} frames`, samplers.find(({ problem }) => problem)?.problem];
    const said = remarks.filter(Boolean).join(", ");
    setText(this.chart.title, said ? `${this.title} (${said})` : this.title);
    this.root.setAttribute("aria-busy", String(loading));
    this.chart.draw(frames - 1);
  }

  /** The server writes the file from the region as it is now, so it never depends on what has been loaded here. */
  #save() {
    const { view } = this;
    const { id, query } = sourceOf(view, 0, this.name);
    const beside = view.sessions[1] && { beside: view.sessions[1].id };
    const refined = view.refinement.chosen && view.sessions.some(({ refinable }) => refinable);
    return download(`${internalPath(id)}/region.csv`, { ...view.scene.shapes.region, ...query, ...beside, refined });
  }
}
