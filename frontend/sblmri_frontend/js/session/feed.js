// Keeps a session's history up to date, across lost connections and restarts of the server.

import { request, requestJson, sessionPath } from "../api.js";
import { reportConnection } from "../notices.js";
import { nextPaint, sleep } from "../timing.js";
import { KEPT_FRAMES } from "./history.js";

/** Events start no further back than this, so the newest frame shows at once. Earlier results come in pages. */
const TAIL = 100;
const PAGE = 1000;
const RETRY_MS = 1000;
/** The server speaks every few seconds, so a stream this silent has died without closing. */
const SILENCE_MS = 20_000;

export class Feed {
  #next = 0;
  #gaps = [];
  #filling = false;

  /** `onChange` is called when the history has grown, and `onGone` when the session no longer exists. */
  constructor(id, history, { onChange, onGone }, signal) {
    Object.assign(this, { path: sessionPath(id), history, onChange, onGone, signal });
    this.#follow();
  }

  async #follow() {
    while (!this.signal.aborted) {
      try {
        const { finished } = await requestJson(this.path, { signal: this.signal });
        if (finished - TAIL > this.#next) {
          this.#gaps.push({ start: this.#next, stop: finished - TAIL });
          this.#next = finished - TAIL;
        }
        this.#fillGaps();
        if ((await this.#listen()) === "deleted") return this.onGone();
      } catch (error) {
        if (error.status === 404) return this.onGone();
      }
      await sleep(RETRY_MS);
      await nextPaint();
    }
  }

  /** A hidden tab lets go of its stream, since a browser has only six connections for all tabs of one server. */
  async #listen() {
    const stop = new AbortController();
    const signal = AbortSignal.any([this.signal, stop.signal]);
    document.addEventListener("visibilitychange", () => document.hidden && stop.abort(), { signal });
    let silence = setTimeout(() => stop.abort(), SILENCE_MS);
    try {
      const response = await request(`${this.path}/events`, { query: { start: this.#next }, signal, patience: null });
      const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
      let unfinished = "";
      for (let read = await reader.read(); !read.done; read = await reader.read()) {
        clearTimeout(silence);
        silence = setTimeout(() => stop.abort(), SILENCE_MS);
        const events = (unfinished + read.value).split(/\r?\n\r?\n/);
        unfinished = events.pop();
        if (events.some((event) => /^event: ?deleted/m.test(event))) return "deleted";
        const results = events.flatMap((event) => event.match(/^data:[^\n]*/gm) ?? []).map((line) => JSON.parse(line.slice(5)));
        this.#next = (results.at(-1)?.index ?? this.#next - 1) + 1;
        this.#add(results);
      }
    } catch (error) {
      if (!signal.aborted && !error.status) reportConnection(false);
      throw error;
    } finally {
      clearTimeout(silence);
      stop.abort();
    }
  }

  /** Newest first, and no further back than the history keeps. */
  async #fillGaps() {
    if (this.#filling) return;
    this.#filling = true;
    while (this.#gaps.length && !this.signal.aborted) {
      const gap = this.#gaps.at(-1);
      const offset = Math.max(gap.start, gap.stop - PAGE, this.#next - KEPT_FRAMES);
      if (offset >= gap.stop) {
        this.#gaps.pop();
        continue;
      }
      try {
        const query = { offset, limit: gap.stop - offset };
        this.#add((await requestJson(`${this.path}/frames`, { query, signal: this.signal })).frames);
        gap.stop = offset;
      } catch {
        await sleep(RETRY_MS);
      }
    }
    this.#filling = false;
  }

  #add(results) {
    for (const result of results) this.history.add(result);
    if (results.length) this.onChange();
  }
}
