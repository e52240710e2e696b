// What the mouse, a pen and fingers do on a panel.

/** How near, in screen pixels, a press must be to take hold of a shape. */
const REACH = 12;
/** How far a touchpad must scroll for one slice. A wheel's notch is further, and is always one slice. */
const SLICE_PIXELS = 40;

export function attachGestures(panel, scene) {
  const surface = panel.viewport;
  const pointers = new Map();
  let drag = null;

  surface.addEventListener("pointerdown", (event) => {
    if (panel.layer.offGrid) return;
    surface.setPointerCapture(event.pointerId);
    pointers.set(event.pointerId, event);
    scene.track = panel.track;
    scene.setCursor(panel.pointAt(event));
    drag = pointers.size === 1 ? startDrag(panel, scene, event) : null;
  });

  surface.addEventListener("pointermove", (event) => {
    const before = pointers.get(event.pointerId);
    if (before) {
      pointers.set(event.pointerId, event);
      const other = [...pointers.values()].find((pointer) => pointer !== event);
      if (other) pinch(panel, scene, before, event, other);
      else drag?.(event, event.clientX - before.clientX, event.clientY - before.clientY);
    }
    scene.setCursor(panel.pointAt(event));
  });

  for (const type of ["pointerup", "pointercancel"]) {
    surface.addEventListener(type, (event) => pointers.delete(event.pointerId));
  }
  surface.addEventListener("pointerleave", (event) => event.pointerType === "touch" || scene.setCursor(null));
  surface.addEventListener("dblclick", () => scene.reset());
  surface.addEventListener("contextmenu", (event) => event.preventDefault());

  let scrolled = 0;
  const onWheel = (event) => {
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? 1 : 30);
    if (scene.stepSlice && !event.ctrlKey && !event.metaKey) {
      scrolled = (scrolled * pixels > 0 ? scrolled : 0) + pixels;
      if (Math.abs(scrolled) < SLICE_PIXELS) return;
      scene.stepSlice(Math.sign(scrolled));
      scrolled = 0;
    } else if (!panel.layer.offGrid) {
      // A touchpad's pinch comes as small turns of the wheel with Ctrl.
      const pinching = event.ctrlKey && Math.abs(pixels) < SLICE_PIXELS;
      scene.zoomBy(Math.exp(-pixels / (pinching ? 100 : 500)), panel.pointAt(event));
    }
  };
  surface.addEventListener("wheel", onWheel, { passive: false });
}

const distance = (a, b) => Math.hypot(a.clientX - b.clientX, a.clientY - b.clientY);

function pinch(panel, scene, before, after, other) {
  scene.zoomBy(Math.max(distance(after, other), 1) / Math.max(distance(before, other), 1), panel.pointAt(other));
  scene.pan((after.clientX - before.clientX) / 2 / panel.width, (after.clientY - before.clientY) / 2 / panel.height);
}

/** Returns what each move of this drag does. */
function startDrag(panel, scene, press) {
  const { layer } = panel;
  const drawing = scene.tool in scene.shapes;
  if (press.button !== 0 || press.shiftKey || scene.tool === "pan") {
    return (_, dx, dy) => scene.pan(dx / panel.width, dy / panel.height);
  }
  return drawing ? startDrawing(panel, scene, press) : (_, dx, dy) => scene.dragWindow(layer.window, dx, dy);
}

/** A press on an end moves that end, one on the middle moves the whole, and any other starts a new shape. */
function startDrawing(panel, scene, press) {
  const kind = scene.tool;
  const start = panel.pointAt(press);
  const held = scene.shapes[kind];
  const near = (x, y) => Math.hypot((x - start.x) * panel.width, (y - start.y) * panel.height) < REACH;
  let anchor = start;
  if (near(held.x1, held.y1)) anchor = { x: held.x0, y: held.y0 };
  else if (near(held.x0, held.y0)) anchor = { x: held.x1, y: held.y1 };
  else if (near((held.x0 + held.x1) / 2, (held.y0 + held.y1) / 2)) {
    return (_, dx, dy) => scene.moveShape(kind, dx / panel.width, dy / panel.height);
  }
  return (event) => {
    const { x, y } = panel.pointAt(event);
    if (distance(event, press) > 3) scene.setShape(kind, { x0: anchor.x, y0: anchor.y, x1: x, y1: y });
  };
}
