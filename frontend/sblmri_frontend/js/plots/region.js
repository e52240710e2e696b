// The mean inside the drawn region, over the whole session: of the intensity, or of a difference in phase.

import { download, internalPath } from "../api.js";
import { el, icon, setPressed, setText } from "../dom.js";
import { significant, whole } from "../format.js";
import { action } from "../notices.js";
import { FrameRing, KEPT_FRAMES } from "../session/history.js";
import { paced } from "../timing.js";
import { Chart, padded, TRACK_COLOURS } from "./chart.js";
import { removeButton, Sampler, sourceOf } from "./sampling.js";

const NOTHING = new FrameRing();
/** Where a frame's values from the server have the mean, and the ends of its 90% interval. */
const [MEAN, LOW, HIGH] = [0, 2, 3];

const QUANTITIES = {
  region: { title: () => "Region mean", digits: 4, least: (high) => 0.02 * Math.abs(high) || 1 },
  "region-phase": { title: () => "Region phase difference, rad", digits: 3, least: () => 0.2 },
  "region-change": { title: ({ baseline }) => `Region phase − frame ${whole(baseline)}, rad`, digits: 3, least: () => 0.2 },
};

/** Some of the values that the server gives for the region, by frame. */
class Curve {
  count = 0;
  #rings = {};

  constructor(view, source, places, changed, signal) {
    Object.assign(this, { playback: view.playback, source, places, changed });
    this.clear();
    this.sampler = new Sampler("region", view.scene, this, signal);
  }

  ring = (place) => (this.sampler.isCurrent ? this.#rings[place] : NOTHING);
  has = (index) => this.#rings[this.places[0]].has(index);

  span() {
    const { latest, index } = this.playback;
    return { start: Math.max(0, latest + 1 - KEPT_FRAMES), stop: latest + 1, near: index };
  }

  set(index, values) {
    for (const place of this.places) this.#rings[place].set(index, values[place]);
    this.count += 1;
  }

  clear() {
    for (const place of this.places) this.#rings[place] = new FrameRing();
    this.count = 0;
  }
}

export class RegionChart {
  #drawn = "";

  /** `name` is one of the quantities. */
  constructor(view, name, signal) {
    const { digits, least, title } = QUANTITIES[name];
    const changed = paced(() => this.#draw(), 200, signal);
    Object.assign(this, { view, name, changed });
    this.means = view.sessions.map((_, track) => new Curve(view, () => sourceOf(view, track, name), [MEAN], changed, signal));
    this.band = new Curve(view, () => this.#bandSource(), [LOW, HIGH], changed, signal);
    const lines = this.means.map((curve, track) => ({ label: "", about: view.labels[track], colour: TRACK_COLOURS[track], ring: () => curve.ring(MEAN) }));
    const ends = [["90% from", LOW], ["to", HIGH]].map(([label, place]) => ({ label, colour: TRACK_COLOURS[0], isBand: true, ring: () => this.band.ring(place) }));
    const about = "The interval that holds the true mean in about nine frames of ten, from draws of the refined series";
    this.bars = el("button", { class: "chip", title: about, onclick: action(() => view.draws.toggle()) }, "Error bars");
    const label = "Download this curve as CSV";
    const save = el("button", { class: "quiet", "aria-label": label, title: label, onclick: action(() => this.#save()) }, icon("download"));
    const options = {
      name,
      title: title(view),
      lines: [...lines, ...ends],
      format: (value) => significant(value, digits),
      range: (low, high) => padded(low, high, least(high)),
      tools: [el("i", { class: "spinner loading" }), this.bars, save, removeButton("region", view.scene)],
    };
    this.chart = new Chart(options, view, signal);
    this.root = this.chart.root;
    for (const { sampler } of [...this.means, this.band]) sampler.run();
  }

  mark(index) {
    const { draws, seconds, tracks, playback } = this.view;
    this.chart.mark(index);
    this.bars.hidden = !draws.possible || this.name === "region-phase";
    setPressed(this.bars, draws.shown);
    const state = JSON.stringify([[...this.means, this.band].map(({ sampler }) => sampler.isCurrent), this.means[0].source().key, seconds, tracks[0].version, playback.latest]);
    if (state !== this.#drawn) this.changed();
    this.#drawn = state;
  }

  #bandSource() {
    const { draws, sessions: [session] } = this.view;
    const source = sourceOf(this.view, 0, this.name);
    const count = this.bars?.hidden ? 0 : Math.min(source.count, draws.countOf(session));
    return { ...source, query: { ...source.query, band: true }, key: JSON.stringify([source.key, count > 0, session.draws?.options]), count };
  }

  /** A curve that lacks frames says so, but for the last few of a running scan. */
  #draw() {
    const samplers = this.means.map(({ sampler }) => sampler);
    const { refined } = this.means[0].source();
    const [loading, frames] = [samplers.some((sampler) => sampler.isLoading), this.view.playback.latest + 1];
    const count = Math.min(...this.means.map(({ sampler, count }) => (sampler.isCurrent ? count : 0)));
    const partial = count < Math.min(frames, KEPT_FRAMES) && (loading || refined);
    const remarks = [refined && "refined", partial && `${whole(count)} of ${whole(frames)} frames`, samplers.find(({ problem }) => problem)?.problem];
    const [title, said] = [QUANTITIES[this.name].title(this.view), remarks.filter(Boolean).join(", ")];
    setText(this.chart.title, said ? `${title} (${said})` : title);
    this.chart.title.title = this.chart.title.textContent;
    this.root.setAttribute("aria-busy", String(loading || this.band.sampler.isLoading));
    this.chart.draw(frames - 1);
  }

  /** The server writes the file from the region as it is now, so it never depends on what has been loaded here. */
  #save() {
    const { sessions, scene, refinement, draws } = this.view;
    const { id, query } = this.means[0].source();
    const beside = sessions[1] && { beside: sessions[1].id };
    const asked = { ...scene.shapes.region, ...query, ...beside, refined: refinement.chosen, band: draws.shown && !this.bars.hidden };
    return download(`${internalPath(id)}/region.csv`, asked);
  }
}
