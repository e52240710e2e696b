// Fetches a drawn shape's values over time, a few frames a request, starting at the frame on screen.

import { internalPath, requestPacket } from "../api.js";
import { el, icon } from "../dom.js";
import { nextPaint, sleep } from "../timing.js";

const BATCH = 32;
const REST_MS = 100;

/** The run of missing frames nearest to `near`, within `start` to `stop`; null when none is missing. */
export function nearestMissing(has, { start, stop, near }) {
  const missing = (index) => index >= start && index < stop && !has(index);
  for (let distance = 0; near - distance >= start || near + distance < stop; distance++) {
    const found = [near - distance, near + distance].find(missing);
    if (found === undefined) continue;
    const run = { start: found, stop: found + 1 };
    while (run.stop - run.start < BATCH && missing(run.stop)) run.stop += 1;
    while (run.stop - run.start < BATCH && missing(run.start - 1)) run.start -= 1;
    return run;
  }
  return null;
}

/**
 * Until `signal` aborts, keeps `store` filled for the scene's shape of this `kind`.
 * `store` has `span()`, which gives { start, stop, near }, and `has(index)`, `set(index, values)`, `clear()`, `changed()`.
 */
export async function keepSampled(id, kind, scene, store, signal) {
  let sampled = null;
  let complete = "";
  while (!signal.aborted) {
    const shape = scene.shapes[kind];
    const span = store.span();
    const extent = `${span.start} ${span.stop}`;
    const fresh = shape !== sampled;
    const run = shape && (fresh || extent !== complete) && nearestMissing((index) => !fresh && store.has(index), span);
    if (!run) {
      complete = extent;
      await sleep(REST_MS);
      await nextPaint();
      continue;
    }
    try {
      const { pictures } = await requestPacket(`${internalPath(id)}/${kind}`, { query: { ...shape, ...run }, signal });
      const { values, width, height } = pictures.values;
      if (fresh) store.clear();
      [sampled, complete] = [shape, ""];
      for (let row = 0; row < height; row++) store.set(run.start + row, values.slice(row * width, (row + 1) * width));
      store.changed();
      if (height < BATCH) await sleep(REST_MS);
    } catch {
      await sleep(10 * REST_MS);
    }
  }
}

export function removeButton(kind, scene) {
  const label = `Remove the ${kind}`;
  const attributes = { class: "quiet", "aria-label": label, title: label, onclick: () => scene.setShape(kind, null) };
  return el("button", attributes, icon("close"));
}
