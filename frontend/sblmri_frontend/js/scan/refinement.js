// The Live/Refined switch. Choosing Refined also starts the refinement of whatever lacks one.

import { request, scanPath } from "../api.js";
import { setPressed } from "../dom.js";
import { counted, whole } from "../format.js";
import { showProblem } from "../notices.js";
import { isBusy, jobRow } from "./progress.js";

const refinedCount = ({ refinement }) => refinement?.finished ?? 0;
const isWhole = (session) => session.frames > 0 && refinedCount(session) === session.frames;
const ofFrames = (done, total) => `${whole(done)} of ${counted(total, "frame")}`;

const WORDS = {
  name: "Refinement",
  running: (done, total) => `Refining: ${ofFrames(done, total)}`,
  counted: ofFrames,
  about: "Each frame is solved again, with the frames before and after it.",
  again: "Choose Refined to take it up again.",
};

export class Refinement {
  #choice = null;

  constructor(view) {
    this.view = view;
    view.parts.showLive.onclick = () => this.choose(false);
    view.parts.showRefined.onclick = () => this.choose(true);
  }

  /** Until the user chooses, refined images are shown once the session has them all. */
  get chosen() {
    const { sessions } = this.view;
    return sessions.some(({ refinable }) => refinable) && (this.#choice ?? sessions.every(isWhole));
  }

  /** How many of the session's first frames are shown refined. */
  countOf(session) {
    return this.chosen ? refinedCount(session) : 0;
  }

  async choose(refined) {
    const { sessions, scans, directory } = this.view;
    if (refined && !this.#possible) return;
    this.#choice = refined;
    this.view.changed();
    if (!refined) return;
    try {
      for (const [track, { id, refinable, frames }] of sessions.entries()) {
        if (refinable && frames) await request(`${scanPath(scans[track].id)}/refine`, { method: "POST", query: { first: id } });
      }
      this.view.dismissed.clear();
      await directory.refresh();
    } catch (error) {
      showProblem(error.message);
    }
  }

  draw() {
    const { showLive, showRefined, resultSwitch } = this.view.parts;
    resultSwitch.hidden = !this.view.sessions.some(({ refinable }) => refinable);
    setPressed(showLive, !this.chosen);
    setPressed(showRefined, this.chosen);
    showRefined.disabled = !this.#possible;
  }

  /** The row that shows the refinement of the scans on screen, while there is something to say. */
  row() {
    const jobs = [...new Set(this.view.scans.flatMap((scan) => scan.sessions))].map(({ refinement }) => refinement).filter(Boolean);
    return jobRow(this.view, jobs, WORDS, () => this.#stop());
  }

  get #possible() {
    return this.view.sessions.some(({ refinable, frames }) => refinable && frames > 0);
  }

  async #stop() {
    for (const { id } of this.view.scans.filter(({ sessions }) => sessions.some(({ refinement }) => isBusy(refinement)))) await request(`${scanPath(id)}/refine`, { method: "DELETE" });
  }
}
