// The figures of one series on screen, live and refined, for as long as it is there.

import { requestJson, sessionPath } from "../api.js";
import { sleep } from "../timing.js";
import { Feed } from "./feed.js";
import { beatFigures, History, KEPT_FRAMES } from "./history.js";

const PAGE = 1000;

export class Track {
  refined = new History();
  /** If one beat was made of these frames: its report, and the beats and the breathing by frame. */
  report = null;
  beats = beatFigures(null);
  #refinedFrames = 0;
  #beat = "";
  #fetching = new Set();
  #started = false;

  /** Nothing is fetched for the first `delay` milliseconds, in which the wheel may have passed on to the next slice. */
  constructor(session, { onChange, onGone }, delay, signal) {
    Object.assign(this, { session, onChange, signal, path: sessionPath(session.beat_of ?? session.id) });
    this.isCycle = Boolean(session.cycle || session.beat_of);
    this.history = this.#newHistory();
    sleep(delay).then(() => {
      this.#started = true;
      if (!session.beat_of) new Feed(session.id, this.history, { onChange, onGone }, signal);
      this.catchUp();
    });
  }

  get latest() {
    return Math.max(this.history.latest, this.session.finished - 1);
  }

  /** Changes when the figures do. */
  get version() {
    const { session, latest, history, refined } = this;
    return [session.id, latest, history.received, history.hooked, refined.received, this.#refinedFrames, this.#beat].join(" ");
  }

  /** A frame's time since the first, or in one heartbeat since the R wave. NaN if it is not known. */
  secondsAt(index) {
    const { session, history: { figures } } = this;
    const own = this.isCycle ? figures.trigger.get(index) : figures.time.get(index) - this.history.firstTime;
    return this.history.isTimed ? own : index * (session.geometry.frame_seconds ?? NaN);
  }

  /** Called whenever the server's work may have moved on, which also repeats a request that failed. */
  catchUp() {
    if (!this.#started) return;
    for (const step of [this.#fetchRefined, this.#fetchHooked, this.#fetchBeat]) this.#repeat(step);
  }

  #newHistory() {
    return new History(this.isCycle ? "trigger_seconds" : "time_seconds");
  }

  /** A step returns whether it brought something. */
  async #repeat(step) {
    if (this.#fetching.has(step)) return;
    this.#fetching.add(step);
    while (await step.call(this).catch(() => false)) this.onChange();
    this.#fetching.delete(step);
  }

  async #page(offset, stop, query) {
    if (offset >= stop) return [];
    const { frames } = await requestJson(`${this.path}/frames`, { query: { ...query, offset, limit: Math.min(PAGE, stop - offset) }, signal: this.signal });
    return frames.filter(({ status }) => status !== "queued");
  }

  async #fetchRefined() {
    const { frames = 0, finished = 0 } = this.session.refinement ?? {};
    if (frames !== this.#refinedFrames) [this.refined, this.#refinedFrames] = [new History(), frames];
    const { refined } = this;
    const results = await this.#page(Math.max(refined.latest + 1, finished - KEPT_FRAMES), finished, { refined: true });
    for (const result of results) refined.add(result);
    return results.length > 0;
  }

  /** A result is sent before the server's hook has run on it. */
  async #fetchHooked() {
    const { history } = this;
    const before = history.hooked;
    for (const result of await this.#page(history.firstPending, this.session.hooked)) history.addHook(result);
    return history.hooked > before;
  }

  async #fetchBeat() {
    const { beat, beat_of: source, finished } = this.session;
    const wanted = beat?.status === "done" ? JSON.stringify([beat.frames, beat.options]) : "";
    if (wanted === this.#beat) return false;
    const report = wanted ? (await requestJson(`${this.path}/beat`, { signal: this.signal })).report : null;
    if (source) {
      const phases = await this.#page(0, finished, { beat: true });
      this.history = this.#newHistory();
      for (const result of phases) this.history.add(result);
    }
    Object.assign(this, { report: report?.beats ? report : null, beats: beatFigures(source ? null : report) });
    this.#beat = wanted;
    return true;
  }
}
