// Which frame should be on screen: the newest, a chosen one, or that of a cine loop.

import { clamp } from "../format.js";
import { nextPaint } from "../timing.js";

export class Playback {
  /** "live", "paused" or "cine". */
  mode = "live";
  latest = -1;
  #wanted = -1;
  #run = 0;

  constructor(rate, onChange, signal) {
    Object.assign(this, { rate, onChange, signal });
  }

  /** A shorter slice shows its last frame, and the next slice is back at the frame that was chosen. */
  get index() {
    return Math.min(this.#wanted, this.latest);
  }

  setLatest(latest) {
    this.latest = latest;
    if (this.mode === "live" || this.#wanted < 0) this.#wanted = latest;
    this.onChange({ following: this.mode === "live" });
  }

  /** Goes on where another playback was, as soon as that frame is there. */
  takeOver({ mode, index }) {
    if (mode !== "live") [this.mode, this.#wanted] = ["paused", index];
  }

  follow() {
    this.#set("live", this.latest);
  }

  goTo(index) {
    if (this.latest >= 0) this.#set("paused", clamp(Math.round(index), 0, this.latest));
  }

  /** Steps go round at the ends, as the loop does. */
  step(frames) {
    const count = this.latest + 1;
    this.goTo(Math.abs(frames) === 1 ? (this.index + frames + count) % count : this.index + frames);
  }

  /** The loop follows the clock, so a slow link skips frames and the motion keeps its speed. */
  async play() {
    if (this.latest < 0) return;
    const run = ++this.#run;
    this.#set("cine", this.index);
    let position = this.index;
    let before = await nextPaint();
    for (;;) {
      const now = await nextPaint();
      if (this.mode !== "cine" || run !== this.#run || this.signal.aborted) return;
      position = (position + (Math.min(now - before, 250) / 1000) * this.rate) % Math.max(this.latest + 1, 1);
      before = now;
      if (Math.floor(position) !== this.index) this.#set("cine", Math.floor(position));
    }
  }

  #set(mode, index) {
    [this.mode, this.#wanted] = [mode, index];
    this.onChange();
  }
}
