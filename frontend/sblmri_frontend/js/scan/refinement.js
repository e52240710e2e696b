// The Live/Refined switch. Choosing Refined also starts the refinement of whatever lacks one.

import { request, scanPath } from "../api.js";
import { setPressed } from "../dom.js";
import { counted, whole } from "../format.js";
import { showProblem } from "../notices.js";

const isBusy = ({ refinement }) => ["queued", "running"].includes(refinement?.status);
const refinedCount = ({ refinement }) => refinement?.finished ?? 0;
const isWhole = (session) => session.frames > 0 && refinedCount(session) === session.frames;
const sum = (sessions, read) => sessions.reduce((total, session) => total + read(session), 0);

export class Refinement {
  #choice = null;
  #dismissed = "";

  constructor(view) {
    this.view = view;
    view.parts.showLive.onclick = () => this.choose(false);
    view.parts.showRefined.onclick = () => this.choose(true);
  }

  /** Until the user chooses, refined images are shown once the session has them all. */
  get chosen() {
    return this.#choice ?? this.view.sessions.every(isWhole);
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
      this.#dismissed = "";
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
    const sessions = [...new Set(this.view.scans.flatMap((scan) => scan.sessions))].filter(({ refinement }) => refinement);
    const [done, total] = [sum(sessions, refinedCount), sum(sessions, ({ refinement }) => refinement.frames)];
    const count = `${whole(done)} of ${counted(total, "frame")}`;
    if (sessions.some(isBusy)) {
      const about = "Each frame is solved again, with the frames before and after it.";
      return { id: "refining", state: "running", headline: `Refining: ${count}`, about, done, total, end: () => this.#stop() };
    }
    const ended = ["failed", "stopped"].map((status) => sessions.find(({ refinement }) => refinement.status === status)).find(Boolean);
    if (!ended || this.#dismissed === count) return null;
    const { status, error } = ended.refinement;
    const headline = `Refinement stopped after ${count}${error ? `: ${error}` : ""}`;
    const end = () => {
      this.#dismissed = count;
      this.view.redraw();
    };
    return { id: `ended ${count}`, state: status, headline, about: "Choose Refined to take it up again.", end };
  }

  get #possible() {
    return this.view.sessions.some(({ refinable, frames }) => refinable && frames > 0);
  }

  async #stop() {
    for (const { id } of this.view.scans.filter(({ sessions }) => sessions.some(isBusy))) await request(`${scanPath(id)}/refine`, { method: "DELETE" });
    await this.view.directory.refresh();
  }
}
