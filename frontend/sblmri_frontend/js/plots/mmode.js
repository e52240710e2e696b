// M-mode: the profile along the drawn line runs down the picture, and time runs across it.

import { el, setText } from "../dom.js";
import { clamp, secondsName, whole } from "../format.js";
import { GREY, paintValues, repaint } from "../image/colours.js";
import { paced } from "../timing.js";
import { removeButton, Sampler, sourceOf } from "./sampling.js";

/** Frames shown at once. In a longer session the picture follows the frame on screen. */
const SPAN = 300;

export class MMode {
  #profiles = new Map();
  #start = 0;
  #painted = { start: 0, stop: 1 };

  constructor(view, track, title, signal) {
    const { scene, playback } = view;
    Object.assign(this, { view, track, scene, playback, windows: scene.windowsOf(track), source: () => sourceOf(view, track) });
    this.canvas = el("canvas", { role: "img", "aria-label": "The profile along the line, over time", width: 1, height: 1 });
    this.marker = el("i", { class: "marker" });
    this.extent = el("div", { class: "line-keys" });
    const loading = el("p", { class: "loading" }, el("i", { class: "spinner" }), "Loading…");
    const heading = el("header", {}, el("h2", {}, title), this.extent, removeButton("line", scene));
    const body = el("div", { class: "m-mode", onclick: (event) => this.#pick(event) }, this.canvas, this.marker, loading);
    this.root = el("section", { class: "card", "data-chart": "m-mode" }, heading, body);
    this.changed = paced(() => this.#paint(), 50, signal);
    this.sampler = new Sampler("line", scene, this, signal);
    this.sampler.run();
    this.changed();
  }

  span() {
    const { index, latest } = this.playback;
    if (index < this.#start || index >= this.#start + SPAN) this.#start = Math.round(index - SPAN / 2);
    this.#start = clamp(this.#start, 0, Math.max(0, latest + 1 - SPAN));
    if (this.playback.mode === "live") this.#start = Math.max(0, latest + 1 - SPAN);
    return { start: this.#start, stop: Math.min(this.#start + SPAN, latest + 1), near: index };
  }

  has = (index) => this.#profiles.has(index);
  set = (index, profile) => this.#profiles.set(index, profile);
  clear = () => this.#profiles.clear();

  mark(index) {
    const { start, stop, low, high, seconds } = this.#painted;
    this.marker.style.left = `${100 * clamp((index + 0.5 - start) / (stop - start), 0, 1)}%`;
    const range = this.windows.get("signal");
    if (!this.sampler.isCurrent || seconds !== this.view.seconds || range.low !== low || range.high !== high || index < start || index >= stop) this.changed();
  }

  #paint() {
    const { start, stop } = this.span();
    for (const index of this.#profiles.keys()) if (index < start || index >= stop) this.#profiles.delete(index);
    this.root.setAttribute("aria-busy", String(this.sampler.isLoading));
    this.canvas.classList.toggle("stale", !this.sampler.isCurrent);
    this.canvas.hidden = !this.#profiles.size;
    if (this.canvas.hidden || !this.sampler.isCurrent) return;
    const range = this.windows.get("signal");
    const samples = this.#profiles.values().next().value.length;
    repaint(this.canvas, stop - start, samples, (pixels) => {
      pixels.fill(0);
      for (const [index, profile] of this.#profiles) paintValues(pixels, profile, range, GREY, index - start, stop - start);
    });
    const { seconds, tracks } = this.view;
    this.#painted = { start, stop, seconds, ...range };
    const times = seconds ? `, ${[start, stop - 1].map((index) => secondsName(tracks[this.track].secondsAt(index))).join(" to ")}` : "";
    setText(this.extent, `${this.source().refined ? "refined " : ""}frames ${whole(start)} to ${whole(stop - 1)}${times}`);
  }

  #pick({ clientX }) {
    if (this.canvas.hidden) return;
    const { left, width } = this.canvas.getBoundingClientRect();
    const { start, stop } = this.#painted;
    this.playback.goTo(Math.floor(start + ((clientX - left) / width) * (stop - start)));
  }
}
