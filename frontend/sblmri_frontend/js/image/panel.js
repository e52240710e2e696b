// One picture. The canvas holds the data's own pixels, and the browser scales it.

import { el, observeSize, setAttributes, setText } from "../dom.js";
import { significant, whole } from "../format.js";
import { HOOK_MASK, paintCodes, paintValues, palette, repaint } from "./colours.js";
import { attachGestures } from "./gestures.js";
import { LAYERS } from "./layers.js";
import { Overlay } from "./overlay.js";

/** With fewer pixels than this across the view, they are shown as the squares that they are. */
const FEW_PIXELS = 80;
/** Sampling and support are not in image space, so a zoom into the anatomy means nothing there. */
const WHOLE = { zoom: 1, centre: { x: 0.5, y: 0.5 } };
const EDGES = ["left", "right", "top", "bottom"];
/** With this much room beside the image, a letter stands outside it. */
const LETTER_PIXELS = 32;

/** An image's width over its height, in millimetres if they are known. */
export function aspectOf({ shape: [rows, columns], pixel_spacing_mm: spacing }) {
  return (columns * (spacing?.[1] ?? 1)) / (rows * (spacing?.[0] ?? 1));
}

export class Panel {
  width = 1;
  height = 1;
  #room = { width: 0, height: 0 };
  #painted = {};
  #shown = null;
  #mask = null;

  /** `owner` labels the session, if this is one of a compared pair. */
  constructor({ name, title, owner, track }, scene, signal) {
    Object.assign(this, { name, track, scene, layer: LAYERS[name] });
    this.canvas = el("canvas", { role: "img", "aria-label": owner ? `${title}, ${owner}` : title, width: 1, height: 1 });
    this.overlay = this.layer.offGrid ? null : new Overlay();
    this.sheet = el("div", { class: "sheet" }, this.canvas, this.overlay?.root);
    this.message = el("p", { class: "absent" });
    this.letters = name === "image" ? EDGES.map((edge) => el("span", { class: "letter", "data-edge": edge })) : [];
    this.viewport = el("div", { class: "viewport" }, this.sheet, ...this.letters, this.message);
    this.tag = el("span", { class: "tag" });
    this.readout = el("span", { class: "readout" });
    this.legend = this.#makeLegend();
    this.heading = el("span", { class: owner ? "title paired" : "title", title: owner ?? this.layer.about }, title);
    const caption = el("figcaption", {}, this.heading, this.tag, this.readout);
    const attributes = { class: "panel", "data-layer": name, "data-track": track };
    this.root = el("figure", attributes, caption, this.viewport, this.legend);
    attachGestures(this, scene);
    const resize = (width, height) => {
      this.#room = { width, height };
      this.#place();
    };
    observeSize(this.viewport, resize, signal);
  }

  /** Where a pointer is, in fractions of the picture. */
  pointAt({ clientX, clientY }) {
    const box = this.viewport.getBoundingClientRect();
    return { x: (clientX - box.left - this.left) / this.width, y: (clientY - box.top - this.top) / this.height };
  }

  /** Shows `picture`, or else says why there is none. `shown` has its session's size, spacing and edge letters. */
  draw(picture, absence, shown, tag = {}) {
    this.#shown = shown;
    this.letters.forEach((letter) => setText(letter, (picture && shown.edges[letter.dataset.edge]) || ""));
    setText(this.tag, tag.text ?? "");
    setAttributes(this.tag, { "data-level": tag.level, title: tag.about });
    this.root.classList.toggle("empty", !picture);
    setText(this.message, picture ? "" : absence);
    if (!picture) return setText(this.readout, "");
    const range = this.layer.window ? this.scene.windowsOf(this.track).get(this.layer.window) : {};
    const painted = this.#painted;
    if (picture !== painted.picture || range.low !== painted.low || range.high !== painted.high) {
      this.#painted = { picture, ...range };
      this.#paint(picture, range);
    }
    setText(this.readout, this.#valueUnderCursor(picture));
    this.#place();
    this.overlay?.draw(this.scene);
  }

  /** Tints the pixels that the server's hook marked. */
  drawMask(mask) {
    if (mask === this.#mask?.picture) return;
    if (!mask) {
      this.#mask?.canvas.remove();
      this.#mask = null;
      return;
    }
    const canvas = this.#mask?.canvas ?? this.sheet.insertBefore(el("canvas", { class: "hook-mask blocky", role: "img", "aria-label": "The hook's mask" }), this.overlay.root);
    repaint(canvas, mask.width, mask.height, (pixels) => paintCodes(pixels, mask.values, HOOK_MASK));
    this.#mask = { canvas, picture: mask };
  }

  #makeLegend() {
    const { codes, scale } = this.layer;
    if (!codes) {
      const bar = el("i", { class: "colour-bar" });
      bar.style.background = scale.gradient;
      return el("div", { class: "legend" }, el("span"), bar, el("span"));
    }
    this.palette = palette(codes);
    const keys = codes.slice(1).map(({ colour }) => {
      const key = el("span", { class: "key" });
      key.style.setProperty("--key", colour);
      return key;
    });
    return el("div", { class: "legend keys" }, ...keys);
  }

  #paint({ values, width, height }, range) {
    const { codes, scale } = this.layer;
    if (!codes) {
      this.#painted.largest = repaint(this.canvas, width, height, (pixels) => paintValues(pixels, values, range, scale));
      setText(this.legend.firstChild, significant(range.low, 3));
      setText(this.legend.lastChild, significant(range.high, 3));
      return;
    }
    const counts = repaint(this.canvas, width, height, (pixels) => paintCodes(pixels, values, this.palette));
    this.legend.childNodes.forEach((key, n) => {
      const { name } = codes[n + 1];
      const share = `${((100 * counts[n + 1]) / values.length).toFixed(0)}%`;
      setText(key, this.name === "mask" ? `${share} ${name}` : name);
      key.title = `${whole(counts[n + 1])} ${name}`;
    });
  }

  #place() {
    const { width: columns, height: rows } = this.canvas;
    const { zoom, centre } = this.layer.offGrid ? WHOLE : this.scene;
    const aspect = this.layer.offGrid || !this.#shown ? columns / rows : aspectOf(this.#shown);
    const scale = zoom * Math.min(this.#room.width / (rows * aspect), this.#room.height / rows);
    this.width = scale * rows * aspect;
    this.height = scale * rows;
    this.left = this.#room.width / 2 - centre.x * this.width;
    this.top = this.#room.height / 2 - centre.y * this.height;
    for (const side of ["left", "top", "width", "height"]) this.sheet.style[side] = `${this[side]}px`;
    const margins = [this.left, this.#room.width - this.left - this.width, this.top, this.#room.height - this.top - this.height];
    this.letters.forEach((letter, n) => (letter.style[EDGES[n]] = `${Math.max(margins[n] - LETTER_PIXELS, 2)}px`));
    this.canvas.classList.toggle("blocky", this.layer.offGrid ? scale > 1.9 : Math.max(rows, columns) / zoom < FEW_PIXELS);
  }

  #valueUnderCursor({ values, width, height }) {
    const { cursor } = this.scene;
    if (!cursor) return this.layer.window === "deviation" ? `max ${significant(this.#painted.largest, 2)}` : "";
    const [x, y] = [Math.floor(cursor.x * width), Math.floor(cursor.y * height)];
    const value = values[y * width + x];
    if (this.layer.codes) return this.viewport.matches(":hover") ? this.layer.codes[value].name : "";
    return this.name === "image" ? `x ${x}  y ${y}  ${significant(value, 6)}` : significant(value);
  }
}
