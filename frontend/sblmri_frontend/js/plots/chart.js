// A figure against the frame number, or against time. A click goes to that frame, a drag zooms, and a double click zooms out.

import { el, observeSize, setText } from "../dom.js";
import { clamp, secondsName, significant, whole } from "../format.js";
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

/** Each shades the frames that its rings flag, or draws a line where they begin. */
const MARKS = [
  { colour: "#ffc8611f", ring: ({ history }) => history.figures.provisional },
  { colour: "#ff6b6b80", ring: ({ history }) => history.figures.failed },
  { colour: "#93a1b133", ring: ({ beats }) => beats.leftOut },
  { colour: "#ff85c0a0", ring: ({ beats }) => beats.begins, isLine: true },
];
const ROUND_STEPS = [-3, -2, -1].flatMap((power) => [1, 2, 5].map((step) => Number(`${step}e${power}`))).concat(WHOLE_STEPS);

export class Chart {
  #zoomed = false;
  #hovered = null;
  /** A pointer that rests on the chart gives way to the keys, until it moves again. */
  #pointing = false;
  #index = -1;
  #marked = [];
  /** The first frame plotted, and each frame's place along the axis: its index, or its time. */
  #first = 0;
  #places = [];
  #inSeconds = false;

  /**
   * `lines` are { label, about, colour, dashed, ring }, where `ring()` gives the values, and `label` may be a function. `format` writes a value, and `tick`
   * an axis label. `range` turns the data's extremes into the axis's. The space between two lines with `isBand` is filled.
   */
  constructor({ name, title, lines, format, tick = format, range, tools = [] }, view, signal) {
    Object.assign(this, { lines, format, view });
    this.keys = lines.map(({ about, colour, dashed, isBand }) => {
      const key = el("span", { class: isBand ? "band-key" : dashed ? "line-key dashed" : "line-key", title: about }, el("span"), el("b"));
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
    const { tracks, seconds } = this.view;
    this.#marked = MARKS.map((mark) => ({ ...mark, frames: frames.filter((index) => tracks.some((track) => mark.ring(track).get(index) === 1)) }));
    const times = seconds ? timesOf(tracks[0], frames) : null;
    if (Boolean(times) !== this.#inSeconds) this.#zoomed = false;
    [this.#first, this.#places, this.#inSeconds] = [first, times ?? frames, Boolean(times)];
    const [start, end] = [this.#places[0] ?? 0, this.#places.at(-1)];
    const { min, max } = this.#zoomed ? this.plot.scales.x : { min: start, max: end > start ? end : start + 1 };
    this.plot.setData([this.#places, ...columns], false);
    this.plot.setScale("x", { min, max });
    this.latest = latest;
  }

  /** Marks the frame on screen, and writes its values in the legend unless the pointer is over another. The legend says which. */
  mark(index = this.#index) {
    this.#index = index;
    const { min, max } = this.plot.scales.x;
    const share = (this.#places[Math.min(index, this.latest) - this.#first] - min) / (max - min);
    this.marker.hidden = !(share >= 0 && share <= 1);
    this.marker.style.left = `${100 * share}%`;
    const read = (this.#pointing ? this.#hovered : null) ?? index;
    setText(this.frame, read < 0 ? "" : `frame ${whole(read)}${this.#inSeconds ? `, ${secondsName(this.view.tracks[0].secondsAt(read))}` : ""}:`);
    this.lines.forEach(({ ring, label }, n) => {
      const value = ring().get(read);
      setText(this.keys[n].firstChild, label && `${typeof label === "function" ? label() : label} `);
      setText(this.keys[n].lastChild, Number.isNaN(value) ? "–" : this.format(value));
      // The curves are redrawn less often than this, and a new one's value should not wait for them.
      if (!Number.isNaN(value)) this.keys[n].hidden = false;
    });
  }

  #options(tick, range) {
    const series = this.lines.map(({ colour, dashed, isBand }) => ({
      stroke: colour,
      width: isBand ? 0.4 : 1.5,
      dash: dashed ? [4 * devicePixelRatio, 3 * devicePixelRatio] : undefined,
      points: isBand ? { show: false } : { size: 4, fill: colour, space: 14 },
    }));
    const low = 1 + this.lines.findIndex(({ isBand }) => isBand);
    const labelWidth = (_, labels) => 12 + 6.5 * Math.max(3, ...(labels ?? []).map((label) => label.length));
    return {
      width: 300,
      height: 100,
      padding: [8, 14, 0, 0],
      legend: { show: false },
      cursor: { y: false, drag: { dist: 6 }, points: { size: 6 } },
      scales: { x: { time: false }, y: { range: (plot, low, high) => (low === null ? [0, 1] : range(low, high, plot.data)) } },
      axes: [
        { ...AXIS, size: 22, incrs: () => (this.#inSeconds ? ROUND_STEPS : WHOLE_STEPS), values: (_, ticks) => ticks.map((at) => (this.#inSeconds ? `${significant(at, 6)} s` : whole(at))) },
        { ...AXIS, size: labelWidth, space: 18, values: (_, ticks) => ticks.map(tick) },
      ],
      series: [{}, ...series],
      bands: low ? [{ series: [low + 1, low], fill: `${this.lines[low].colour}38` }] : [],
      hooks: {
        setSelect: [() => (this.#zoomed = true)],
        setCursor: [({ cursor }) => this.#hover(cursor.idx == null ? null : this.#first + cursor.idx)],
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
    const { min, max } = plot.scales.x;
    const place = (index) => this.#places[clamp(index - this.#first, 0, this.#places.length - 1)];
    /** Half way between a frame and the one before. */
    const edge = (index) => Math.round(clamp(plot.valToPos((place(index - 1) + place(index)) / 2, "x", true), bbox.left, bbox.left + bbox.width));
    ctx.save();
    for (const { colour, frames, isLine } of this.#marked) {
      ctx.fillStyle = colour;
      for (const index of frames.filter((at) => place(at + 1) > min && place(at - 1) < max)) {
        ctx.fillRect(edge(index), bbox.top, isLine ? 1 : Math.max(edge(index + 1) - edge(index), 1), bbox.height);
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
      if (Math.abs(clientX - pressedAt) < 6) onPick(this.#first + this.plot.posToIdx(clientX - over.getBoundingClientRect().left));
    });
    over.addEventListener("dblclick", () => (this.#zoomed = false));
  }
}

/** The frames' times, or null if they run backwards. One that is not known yet stands at the time before it. */
function timesOf(track, frames) {
  let last = frames.map((index) => track.secondsAt(index)).find((seconds) => !Number.isNaN(seconds));
  if (last === undefined) return null;
  const times = frames.map((index) => (last = nullIfNaN(track.secondsAt(index)) ?? last));
  return times.every((seconds, n) => n === 0 || seconds >= times[n - 1]) ? times : null;
}

const nullIfNaN = (value) => (Number.isNaN(value) ? null : value);

/** An axis round the data, never narrower than `least`, so that a steady figure looks steady. */
export function padded(low, high, least) {
  const margin = Math.max(0.1 * (high - low), (least - (high - low)) / 2);
  return [low - margin, high + margin];
}
