// A figure against the frame number. A click goes to that frame, a drag zooms, and a double click zooms out.

import { el, observeSize, setText } from "../dom.js";
import { clamp, whole } from "../format.js";
import { KEPT_FRAMES } from "../session/history.js";

export const TRACK_COLOURS = ["#5cc8ff", "#ffab5c"];
export const SECOND_COLOUR = "#c3a6ff";
export const REFINED_COLOUR = "#5fd99a";

const AXIS = {
  stroke: "#93a1b1",
  font: `11px ${getComputedStyle(document.body).fontFamily}`,
  grid: { stroke: "#222b36", width: 1 },
  ticks: { show: false },
  gap: 4,
};
const WHOLE_STEPS = [0, 1, 2, 3, 4, 5, 6, 7].flatMap((power) => [1, 2, 5].map((step) => step * 10 ** power));

export class Chart {
  #zoomed = false;
  #hovered = null;
  /** A pointer that rests on the chart gives way to the keys, until it moves again. */
  #pointing = false;
  #index = -1;
  #marked = [];

  /**
   * `lines` are { label, about, colour, dashed, ring }, where `ring()` gives the values. `format` writes a value, and `tick`
   * an axis label. `range` turns the data's extremes into the axis's. `marks` are { colour, rings } that shade frames.
   */
  constructor({ name, title, lines, format, tick = format, range, marks = [], tools = [] }, view, signal) {
    Object.assign(this, { lines, format, marks });
    this.keys = lines.map(({ label, about, colour, dashed }) => {
      const key = el("span", { class: dashed ? "line-key dashed" : "line-key", title: about }, label && `${label} `, el("b"));
      key.style.setProperty("--key", colour);
      return key;
    });
    const body = el("div", { class: "plot", role: "img", "aria-label": `${title}, by frame` });
    this.title = el("h2", {}, title);
    this.frame = el("span", { class: "of-frame" });
    const heading = el("header", {}, this.title, el("div", { class: "line-keys" }, this.frame, ...this.keys), ...tools);
    this.root = el("section", { class: "card", "data-chart": name }, heading, body);
    this.plot = new window.uPlot(this.#options(tick, range), [[], ...lines.map(() => [])], body);
    this.marker = this.plot.over.appendChild(el("i", { class: "marker", hidden: true }));
    this.#listen((index) => view.playback.goTo(index), signal);
    observeSize(body, (width, height) => width && this.plot.setSize({ width, height }), signal);
    signal.addEventListener("abort", () => this.plot.destroy());
  }

  /** Plots the frames up to `latest`. Returns at once; the drawing follows in a microtask. */
  draw(latest) {
    const first = Math.max(0, latest + 1 - KEPT_FRAMES);
    const frames = Array.from({ length: latest + 1 - first }, (_, n) => first + n);
    const columns = this.lines.map(({ ring }, n) => {
      const values = ring();
      const column = frames.map((index) => nullIfNaN(values.get(index)));
      this.keys[n].hidden = column.every((value) => value === null);
      return column;
    });
    this.#marked = this.marks.map(({ colour, rings }) => {
      const flags = rings();
      return { colour, frames: frames.filter((index) => flags.some((ring) => ring.get(index) === 1)) };
    });
    const { min, max } = this.#zoomed ? this.plot.scales.x : { min: first, max: Math.max(latest, first + 1) };
    this.plot.setData([frames, ...columns], false);
    this.plot.setScale("x", { min, max });
    this.latest = latest;
  }

  /** Marks the frame on screen, and writes its values in the legend unless the pointer is over another. The legend says which. */
  mark(index = this.#index) {
    this.#index = index;
    const { min, max } = this.plot.scales.x;
    const share = (Math.min(index, this.latest) - min) / (max - min);
    this.marker.hidden = !(share >= 0 && share <= 1);
    this.marker.style.left = `${100 * share}%`;
    const read = (this.#pointing ? this.#hovered : null) ?? index;
    setText(this.frame, read < 0 ? "" : `frame ${whole(read)}:`);
    this.lines.forEach(({ ring }, n) => {
      const value = ring().get(read);
      setText(this.keys[n].lastChild, Number.isNaN(value) ? "–" : this.format(value));
      // The curves are redrawn less often than this, and a new one's value should not wait for them.
      if (!Number.isNaN(value)) this.keys[n].hidden = false;
    });
  }

  #options(tick, range) {
    const series = this.lines.map(({ colour, dashed }) => ({
      stroke: colour,
      width: 1.5,
      dash: dashed ? [4 * devicePixelRatio, 3 * devicePixelRatio] : undefined,
      points: { size: 4, fill: colour, space: 14 },
    }));
    const labelWidth = (_, labels) => 12 + 6.5 * Math.max(3, ...(labels ?? []).map((label) => label.length));
    return {
      width: 300,
      height: 100,
      padding: [8, 14, 0, 0],
      legend: { show: false },
      cursor: { y: false, drag: { dist: 6 }, points: { size: 6 } },
      scales: { x: { time: false }, y: { range: (plot, low, high) => (low === null ? [0, 1] : range(low, high, plot.data)) } },
      axes: [
        { ...AXIS, size: 22, incrs: WHOLE_STEPS, values: (_, ticks) => ticks.map((index) => whole(index)) },
        { ...AXIS, size: labelWidth, space: 18, values: (_, ticks) => ticks.map(tick) },
      ],
      series: [{}, ...series],
      hooks: {
        setSelect: [() => (this.#zoomed = true)],
        setCursor: [({ cursor, data }) => this.#hover(cursor.idx == null ? null : data[0][cursor.idx])],
        drawAxes: [(plot) => this.#drawMarks(plot)],
        draw: [() => this.mark()],
      },
    };
  }

  #hover(index) {
    this.#hovered = index;
    if (this.marker) this.mark();
  }

  #drawMarks(plot) {
    const { ctx, bbox } = plot;
    const edge = (index) => Math.round(clamp(plot.valToPos(index, "x", true), bbox.left, bbox.left + bbox.width));
    ctx.save();
    for (const { colour, frames } of this.#marked) {
      ctx.fillStyle = colour;
      for (const index of frames.filter((at) => at >= plot.scales.x.min - 0.5 && at <= plot.scales.x.max + 0.5)) {
        ctx.fillRect(edge(index - 0.5), bbox.top, Math.max(edge(index + 0.5) - edge(index - 0.5), 1), bbox.height);
      }
    }
    ctx.restore();
  }

  #listen(onPick, signal) {
    const { over } = this.plot;
    const point = (pointing) => {
      this.#pointing = pointing;
      over.classList.toggle("resting", !pointing);
      this.mark();
    };
    over.addEventListener("pointermove", () => point(true));
    addEventListener("keydown", () => point(false), { signal });
    let pressedAt = 0;
    over.addEventListener("pointerdown", (event) => (pressedAt = event.clientX));
    over.addEventListener("pointerup", ({ clientX }) => {
      if (Math.abs(clientX - pressedAt) < 6) onPick(this.plot.posToVal(clientX - over.getBoundingClientRect().left, "x"));
    });
    over.addEventListener("dblclick", () => (this.#zoomed = false));
  }
}

const nullIfNaN = (value) => (Number.isNaN(value) ? null : value);

/** An axis round the data, never narrower than `least`, so that a steady figure looks steady. */
export function padded(low, high, least) {
  const margin = Math.max(0.1 * (high - low), (least - (high - low)) / 2);
  return [low - margin, high + margin];
}
