// Fetches the pictures that the view wants now, and keeps the latest used so that a cine loop asks for each only once.

import { internalPath, internalScanPath, requestPacket } from "../api.js";
import { nextPaint, sleep } from "../timing.js";
import { options } from "../wording.js";

const MOST_BYTES = 96 * 2 ** 20;
/** What a frame costs beyond its pictures, so that tiny frames are bounded too. */
const OVERHEAD_BYTES = 16_384;
/** While a fast scan is followed, the pictures beside the image are renewed this seldom. They are most of the cost. */
const SIDE_REST_MS = 250;

export class FrameLoader {
  #packets = new Map();
  #bytes = 0;
  #shown = null;
  #loading = false;
  #whole = { at: -Infinity };
  #catchingUp = null;

  /** `onLoad` gets { index, frames, tiles }: a frame for each session, or in a montage a tile for each slice. */
  constructor(view, onLoad) {
    Object.assign(this, { view, onLoad });
  }

  /** One request at a time, always for the frame wanted now: frames that pass meanwhile are skipped, never queued. */
  async load({ following = false } = {}) {
    const { view } = this;
    // A followed frame is drawn when its pictures come. Painting for each result too would take time from the solver.
    if (!following) view.redraw();
    if (this.#loading) return;
    this.#loading = true;
    while (!view.signal.aborted) {
      const { montage, playback: { index } } = view;
      const frames = (layers) => view.sessions.map((_, track) => this.#frame(track, index, layers));
      let wants = index < 0 ? [] : montage ? [this.#montage(index)] : frames();
      if (keyOf(wants) === this.#shown) break;
      const kind = JSON.stringify(wants.map(({ query, facts }) => [facts?.session.id, query]));
      const brief = !montage && this.#sidesCanWait(kind, index);
      if (brief) wants = frames(["image"]);
      if (keyOf(wants) === this.#shown) break;
      try {
        let [, ...loaded] = await Promise.all([nextPaint(), ...wants.map((want) => this.#get(want))]);
        this.#shown = keyOf(wants);
        clearTimeout(this.#catchingUp);
        if (brief) {
          loaded = loaded.map((frame, track) => withSidesOf(this.#whole.loaded[track], frame));
          this.#catchingUp = setTimeout(() => this.load({ following: true }), SIDE_REST_MS);
        } else this.#whole = { at: performance.now(), kind, index, loaded };
        this.onLoad({ index, frames: montage ? [] : loaded, tiles: montage && loaded.length ? this.#tilesOf(loaded[0]) : [] });
      } catch {
        await sleep(1000);
      }
    }
    this.#loading = false;
  }

  #sidesCanWait(kind, index) {
    const whole = this.#whole;
    const recent = performance.now() - whole.at < SIDE_REST_MS;
    return recent && this.view.playback.mode === "live" && kind === whole.kind && index > whole.index;
  }

  /** A frame is { session, result, refined, pictures, absent, pair }; `absent` says why a layer has no picture. */
  #frame(track, index, layers = this.view.stage.layersOf(track)) {
    const { sessions, scan, refinement, baseline } = this.view;
    const session = sessions[track];
    const pair = layers.includes("phase-difference") && scan.phasePair(session);
    const refined = index < refinement.countOf(session);
    const query = [...layers.map((layer) => ["layer", layer]), ["refined", refined], ["baseline", layers.includes("phase-change") ? baseline : 0], ...(pair || []).map(({ id }) => ["pair", id])];
    const versions = [session, ...(pair || [])].map((each, n) => (refined || n || each.beat_of ? this.#versionOf(each, index) : ""));
    versions.push(options.hook && index < session.hooked, layers.includes("phase-change") && baseline < (refined ? refinement.countOf(session) : session.finished));
    return want(`${internalPath(session.id)}/frames/${index}`, query, versions, { session, pair, refined });
  }

  #montage(index) {
    const { sessions, scan, refinement } = this.view;
    const stack = scan.slices.map((_, place) => scan.atSlice(place, sessions[0]));
    const { contrast, set, beat_of: source } = sessions[0];
    const versions = stack.map((session) => this.#versionOf(session, index));
    return want(`${internalScanPath(scan.id)}/montage/${index}`, { contrast, set, kind: source ? "beat" : refinement.chosen ? "refined" : "live" }, versions);
  }

  /** Changes when the server's answer for this frame of the session would. */
  #versionOf(session, index) {
    if (session.beat_of) return session.beat;
    const refined = index < this.view.refinement.countOf(session);
    return refined ? `refined from ${session.refinement.frames}` : Math.min(index, session.finished - 1);
  }

  #tilesOf({ tiles, pictures }) {
    const byId = new Map(tiles.map((tile) => [tile.id, tile]));
    const listed = this.view.scan.sessions.filter(({ id }) => byId.has(id));
    return listed.map((session) => ({ ...byId.get(session.id), session, picture: pictures[session.id] }));
  }

  async #get({ key, path, query, facts }) {
    const packet = this.#packets.get(key) ?? (await requestPacket(path, { query, signal: this.view.signal }));
    this.#drop(key);
    this.#packets.set(key, packet);
    this.#bytes += packet.bytes + OVERHEAD_BYTES;
    while (this.#bytes > MOST_BYTES) this.#drop(this.#packets.keys().next().value);
    return { ...packet, ...facts };
  }

  #drop(key) {
    if (this.#packets.has(key)) this.#bytes -= this.#packets.get(key).bytes + OVERHEAD_BYTES;
    this.#packets.delete(key);
  }
}

const keyOf = (wants) => wants.map(({ key }) => key).join();

const withSidesOf = (earlier, frame) => ({
  ...frame,
  pair: earlier.pair,
  pictures: { ...earlier.pictures, image: frame.pictures.image, "hook-mask": frame.pictures["hook-mask"] },
  absent: { ...earlier.absent, image: frame.absent.image },
});

const want = (path, query, versions, facts) => ({ path, query, facts, key: JSON.stringify([path, query, versions]) });
