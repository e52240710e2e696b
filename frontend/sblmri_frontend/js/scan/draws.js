// Error bars for a region's curve. They come from draws, which are plausible series around the refined one.

import { request, sessionPath } from "../api.js";
import { counted, whole } from "../format.js";
import { jobRow } from "./progress.js";

export const DRAWS = 16;

const ofFrames = (done, total) => `${whole(done)} of ${counted(total, "frame")}`;
const WORDS = {
  name: "Drawing",
  running: (done, total) => `Drawing for the error bars: ${ofFrames(done, total)}`,
  counted: ofFrames,
  about: "Each draw is a series that fits the data, and takes about as long as a refinement.",
  again: "Choose Error bars to take it up again.",
};

export class Draws {
  wanted = false;

  constructor(view) {
    this.view = view;
  }

  get possible() {
    const [session, other] = this.view.sessions;
    return !other && Boolean(session.refinable || session.beat_of);
  }

  /** How many first frames of the images on screen have error bars, if they are wanted. */
  countOf(session) {
    const { beat, draws, refinement } = session;
    if (!this.wanted) return 0;
    if (session.beat_of) return beat.options.draws ? session.finished : 0;
    return draws && draws.frames === refinement?.frames ? Math.min(draws.finished, this.view.refinement.countOf(session)) : 0;
  }

  /** Whether the curve on screen has its band, or is about to. */
  get shown() {
    const [session] = this.view.sessions;
    return this.wanted && (session.beat_of ? session.beat.options.draws > 0 : this.view.refinement.chosen && Boolean(session.draws));
  }

  async toggle() {
    const { view } = this;
    const [session] = view.sessions;
    const wanted = !this.shown || ["stopped", "failed"].includes(session.draws?.status);
    if (wanted && session.beat_of && !session.beat.options.draws) throw new Error("This beat was made without error bars. Choose One beat, and ask for them there.");
    if (wanted && !session.beat_of) {
      await view.refinement.choose(true);
      await request(`${sessionPath(session.id)}/draws`, { json: session.draws?.options ?? { draws: DRAWS }, patience: null });
    }
    this.wanted = wanted;
    await view.refresh();
  }

  row() {
    const [{ id, draws }] = this.view.sessions;
    return jobRow(this.view, draws ? [draws] : [], WORDS, () => request(`${sessionPath(id)}/draws`, { method: "DELETE" }));
  }
}
