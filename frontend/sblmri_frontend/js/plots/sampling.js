// Fetches a drawn shape's values over time, a few frames a request, starting at the frame on screen.

import { internalPath, requestPacket } from "../api.js";
import { el, icon } from "../dom.js";
import { nextPaint, sleep } from "../timing.js";

const BATCH = 32;
const REST_MS = 100;

/** The run of missing frames nearest to `near`, within `start` to `stop`; null when none is missing. */
function nearestMissing(has, { start, stop, near }) {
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
 * What a curve of the view's `track` is read from: the images that the switch shows, or for the `quantity`
 * "region-phase" their phase difference, or for "region-change" their phase change.
 * Its first `count` frames can be had, and `key` changes when their values do.
 */
export function sourceOf(view, track, quantity) {
  const session = view.sessions[track];
  const difference = quantity === "region-phase";
  const pair = difference ? view.scan.phasePair(session) : [session];
  if (!pair) return { count: 0 };
  const counts = pair.map((each) => view.refinement.countOf(each));
  const refined = counts.every(Boolean);
  const live = difference ? Math.min(...pair.map(({ finished }) => finished)) : view.tracks[track].latest + 1;
  const hasBaseline = quantity !== "region-change" || view.baseline < (refined ? counts[0] : live);
  const query = { refined, ...(difference && { minus: pair[1].id }), ...(quantity === "region-change" && { baseline: view.baseline }) };
  const key = JSON.stringify([pair[0].id, query, refined && pair.map(({ refinement }) => refinement.frames), session.beat_of && session.beat]);
  return { id: pair[0].id, query, key, refined, count: !hasBaseline ? 0 : refined ? Math.min(...counts) : live };
}

/**
 * Until `signal` aborts, keeps `store` filled for the scene's shape of this `kind`. `store` has `source()`, `span()`,
 * which gives { start, stop, near }, and `has(index)`, `set(index, values)`, `clear()` and `changed()`.
 */
export class Sampler {
  /** Why the last request failed, if it did. */
  problem = "";
  #behind = false;
  #sampled = {};

  constructor(kind, scene, store, signal) {
    Object.assign(this, { kind, scene, store, signal });
  }

  /** Whether the store's values are those of the shape and the images on screen. Others must not be shown. */
  get isCurrent() {
    return this.#sampled.shape === this.scene.shapes[this.kind] && this.#sampled.key === this.store.source().key;
  }

  get isLoading() {
    return this.#behind || (!this.isCurrent && this.store.source().count > 0);
  }

  async run() {
    const { kind, scene, store, signal } = this;
    let complete = "";
    while (!signal.aborted) {
      const [shape, fresh] = [scene.shapes[kind], !this.isCurrent];
      const { id, query, key, count } = store.source();
      const span = store.span();
      span.stop = Math.min(span.stop, count);
      const extent = `${span.start} ${span.stop}`;
      const run = shape && (fresh || extent !== complete) && nearestMissing((index) => !fresh && store.has(index), span);
      if (!run) {
        if (this.#behind) store.changed();
        [complete, this.#behind] = [extent, false];
        await sleep(REST_MS);
        await nextPaint();
        continue;
      }
      this.#behind ||= fresh || run.stop - run.start === BATCH;
      try {
        const { pictures } = await requestPacket(`${internalPath(id)}/${kind}`, { query: { ...shape, ...run, ...query }, signal });
        const { values, width, height } = pictures.values;
        if (fresh) store.clear();
        [this.#sampled, this.problem, complete] = [{ key, shape }, "", ""];
        for (let row = 0; row < height; row++) store.set(run.start + row, values.slice(row * width, (row + 1) * width));
        this.#behind &&= Boolean(nearestMissing(store.has, span));
        store.changed();
        if (height < BATCH) await sleep(REST_MS);
      } catch (error) {
        [this.problem, this.#behind] = [error.message.replace(/\.$/, ""), true];
        store.changed();
        await sleep(10 * REST_MS);
      }
    }
  }
}

export function removeButton(kind, scene) {
  const label = `Remove the ${kind}`;
  const attributes = { class: "quiet", "aria-label": label, title: label, onclick: () => scene.setShape(kind, null) };
  return el("button", attributes, icon("close"));
}
