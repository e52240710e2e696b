// The keyboard. Whatever a pointer can do to the pictures, keys can too.

import { clamp } from "../format.js";
import { SIDE_LAYERS } from "../image/layers.js";
import { ZOOM_STEP } from "./toolbar.js";
import { togglePlay } from "./transport.js";

const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const CURSOR_KEYS = { j: [-1, 0], l: [1, 0], i: [0, -1], k: [0, 1] };

export function attachKeys(view) {
  const { scene, playback, signal } = view;
  const commands = {
    " ": () => togglePlay(playback),
    PageUp: () => playback.step(-10),
    PageDown: () => playback.step(10),
    Home: () => playback.goTo(0),
    End: () => playback.goTo(playback.latest),
    f: () => playback.follow(),
    v: () => view.refinement.choose(!view.refinement.chosen),
    b: () => view.setBaseline(view.index),
    h: () => view.toggleMask(),
    t: () => view.toggleSeconds(),
    g: () => view.toggleMontage(),
    e: () => view.select(view.scan.nextInSlice(view.sessions[0])),
    w: () => scene.setTool("window"),
    p: () => scene.setTool("pan"),
    m: () => scene.setTool("line"),
    r: () => scene.setTool("region"),
    Delete: () => scene.tool in scene.shapes && scene.setShape(scene.tool, null),
    "+": () => scene.zoomBy(ZOOM_STEP),
    "=": () => scene.zoomBy(ZOOM_STEP),
    "-": () => scene.zoomBy(1 / ZOOM_STEP),
    0: () => scene.reset(),
    "?": () => document.getElementById("help").showModal(),
  };
  commands.Backspace = commands.Delete;
  SIDE_LAYERS.forEach((name, n) => (commands[n + 1] = () => view.toggleLayer(name)));

  const onKey = (event) => {
    if (belongsElsewhere(event)) return;
    const key = event.key.length === 1 ? event.key.toLowerCase() : event.key;
    if (key in ARROWS && event.shiftKey) nudge(scene, ARROWS[key], event.altKey);
    else if (event.altKey) return;
    else if (key in ARROWS && ARROWS[key][1] && view.hasSlices) view.stepSlice(ARROWS[key][1]);
    else if (key in ARROWS) playback.step(ARROWS[key][0] + ARROWS[key][1]);
    else if (key in CURSOR_KEYS) moveCursor(scene, view.sessions[0].shown.shape, CURSOR_KEYS[key], event.shiftKey ? 10 : 1);
    else if (key in commands) commands[key]();
    else return;
    event.preventDefault();
  };
  addEventListener("keydown", onKey, { signal });

  // After a click, space should still play and pause, and not press that button again.
  view.root.addEventListener("click", (event) => event.detail && event.target.closest("button")?.blur());
  view.parts.slice.addEventListener("pointerup", ({ target }) => target.blur());
}

function belongsElsewhere({ target, key, ctrlKey, metaKey }) {
  if (ctrlKey || metaKey || document.querySelector("dialog[open]")) return true;
  if (target.matches("[data-part=slice]") && /^(Arrow|Page|Home|End)/.test(key)) return true;
  return target.matches("input:not([type=range]), select, textarea") || (key === " " && target.matches("button, summary"));
}

/** What a short drag with the current tool would do. */
function nudge(scene, [dx, dy], reshape) {
  const step = 0.01 / scene.zoom;
  const shape = scene.shapes[scene.tool];
  if (scene.tool === "window") scene.dragWindow("signal", 12 * dx, 12 * dy);
  else if (scene.tool === "pan") scene.pan(5 * step * dx, 5 * step * dy);
  else if (reshape) scene.setShape(scene.tool, { ...shape, x1: shape.x1 + step * dx, y1: shape.y1 + step * dy });
  else scene.moveShape(scene.tool, step * dx, step * dy);
}

function moveCursor(scene, [height, width], [dx, dy], pixels) {
  const { x, y } = scene.cursor ?? scene.centre;
  const moved = (at, by, size) => (clamp(Math.floor(at * size) + by * pixels, 0, size - 1) + 0.5) / size;
  scene.setCursor({ x: moved(x, dx, width), y: moved(y, dy, height) });
}
