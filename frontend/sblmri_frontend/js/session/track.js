// The figures of one session on screen, live and refined, for as long as it is there.

import { requestJson, sessionPath } from "../api.js";
import { sleep } from "../timing.js";
import { Feed } from "./feed.js";
import { History, KEPT_FRAMES } from "./history.js";

const PAGE = 1000;

export class Track {
  history = new History();
  refined = new History();
  #refinedFrames = 0;
  #fetching = false;
  #started = false;

  /** Nothing is fetched for the first `delay` milliseconds, in which the wheel may have passed on to the next slice. */
  constructor(session, { onChange, onGone }, delay, signal) {
    Object.assign(this, { session, onChange, signal });
    sleep(delay).then(() => {
      this.#started = true;
      new Feed(session.id, this.history, { onChange, onGone }, signal);
      this.fetchRefined();
    });
  }

  get latest() {
    return Math.max(this.history.latest, this.session.finished - 1);
  }

  /** Changes when the figures do. */
  get version() {
    return [this.session.id, this.latest, this.history.received, this.refined.received, this.#refinedFrames].join(" ");
  }

  /** Called whenever the refinement may have moved on, which also repeats a request that failed. */
  async fetchRefined() {
    const { frames = 0, finished = 0 } = this.session.refinement ?? {};
    if (frames !== this.#refinedFrames) [this.refined, this.#refinedFrames] = [new History(), frames];
    const { refined, signal } = this;
    const offset = Math.max(refined.latest + 1, finished - KEPT_FRAMES);
    if (!this.#started || this.#fetching || offset >= finished) return;
    this.#fetching = true;
    const query = { refined: true, offset, limit: Math.min(PAGE, finished - offset) };
    const page = await requestJson(`${sessionPath(this.session.id)}/frames`, { query, signal }).catch(() => null);
    this.#fetching = false;
    for (const result of page?.frames ?? []) if (result.status !== "queued") refined.add(result);
    if (refined.latest < offset) return;
    this.onChange();
    this.fetchRefined();
  }
}
