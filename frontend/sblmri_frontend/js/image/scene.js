// What all panels share: zoom and pan, the windows, the cursor, the tool, and the drawn line and region.
// Positions are fractions of the picture's width and height, so they mean the same in pictures of any size.

import { clamp } from "../format.js";
import { Windows } from "./windows.js";

const MOST_ZOOM = 32;
const FIRST_SHAPES = {
  line: { x0: 0.5, y0: 0.2, x1: 0.5, y1: 0.8 },
  region: { x0: 0.44, y0: 0.44, x1: 0.56, y1: 0.56 },
};

export class Scene {
  zoom = 1;
  centre = { x: 0.5, y: 0.5 };
  cursor = null;
  /** "window", "pan", "line" or "region". */
  tool = "window";
  /** A line's ends, and the corners of the box round an elliptical region. Replaced on change, never altered. */
  shapes = { line: null, region: null };
  /** What the wheel calls in place of zooming, while there are slices to go through. */
  stepSlice = null;
  /** The session whose picture was last pressed, which the window's numbers and keys act on. */
  track = 0;
  #windows;

  /** Different measurements have different units, so each then has its own set of windows. */
  constructor(onChange, windowSets) {
    this.onChange = onChange;
    this.#windows = Array.from({ length: windowSets }, () => new Windows());
  }

  get windows() {
    return this.windowsOf(this.track);
  }

  windowsOf(track) {
    return this.#windows[track] ?? this.#windows[0];
  }

  takeOver(other) {
    const { zoom, centre, tool, shapes } = other;
    Object.assign(this, { zoom, centre, tool, shapes: { ...shapes } });
    this.windowsOf(0).takeOver(other.windowsOf(0));
  }

  /** Choosing a drawing tool places a first shape, so that it can be used without a pointer. */
  setTool(tool) {
    this.tool = tool;
    if (tool in FIRST_SHAPES) this.shapes[tool] ??= FIRST_SHAPES[tool];
    this.onChange();
  }

  setShape(kind, shape) {
    this.shapes[kind] = shape && Object.fromEntries(Object.entries(shape).map(([key, at]) => [key, clamp(at, 0, 1)]));
    if (!shape && this.tool === kind) this.tool = "window";
    this.onChange();
  }

  /** Moves a shape as a whole, as far as the picture's edge allows. */
  moveShape(kind, dx, dy) {
    const { x0, y0, x1, y1 } = this.shapes[kind];
    dx = clamp(dx, -Math.min(x0, x1), 1 - Math.max(x0, x1));
    dy = clamp(dy, -Math.min(y0, y1), 1 - Math.max(y0, y1));
    this.setShape(kind, { x0: x0 + dx, y0: y0 + dy, x1: x1 + dx, y1: y1 + dy });
  }

  setCursor(point) {
    this.cursor = point && point.x >= 0 && point.x < 1 && point.y >= 0 && point.y < 1 ? point : null;
    this.onChange();
  }

  setWindow(name, width, level) {
    this.windows.set(name, width, level);
    this.onChange();
  }

  dragWindow(name, dx, dy) {
    this.windows.drag(name, dx, dy);
    this.onChange();
  }

  /** Zooms so that `fixed` stays where it is on screen. */
  zoomBy(factor, fixed = this.centre) {
    const zoom = clamp(this.zoom * factor, 1, MOST_ZOOM);
    const share = zoom === 1 ? 0 : 1 - this.zoom / zoom;
    this.zoom = zoom;
    if (zoom === 1) this.centre = { x: 0.5, y: 0.5 };
    this.pan((this.centre.x - fixed.x) * share, (this.centre.y - fixed.y) * share);
  }

  pan(dx, dy) {
    this.centre = { x: clamp(this.centre.x - dx, 0, 1), y: clamp(this.centre.y - dy, 0, 1) };
    this.onChange();
  }

  reset() {
    for (const windows of this.#windows) windows.reset();
    this.zoomBy(0);
  }
}
