// The panels: each session's image, large, with the chosen pictures beside it.

import { setText } from "../dom.js";
import { failureOf } from "../session/history.js";
import { inPageWords } from "../wording.js";
import { LAYERS } from "./layers.js";
import { Panel } from "./panel.js";

export const PROVISIONAL = "Provisional: the frames so far have not covered k-space, so this image may still be aliased.";

/** The word on an image that says what kind of result it is. */
export function tagOf({ session, result, refined }, refinedWanted) {
  if (session.beat_of) return { text: "One beat", level: "good", about: "Made from the normal beats of the whole scan" };
  if (refined) return { text: "Refined", level: "good", about: "Solved with the frames before and after it" };
  if (result.provisional) return { text: "Provisional", level: "warning", about: PROVISIONAL };
  if (result.solved_with) return { text: `Frames ${result.solved_with.join(" to ")} as one`, level: "warning", about: "Solved together, to keep up with the scan" };
  return refinedWanted ? { text: "Not refined", level: "warning", about: "The live image stands in" } : {};
}

export class Stage {
  panels = [];
  #lifetime = null;

  constructor(view) {
    this.view = view;
    view.signal.addEventListener("abort", () => this.#lifetime?.abort());
  }

  setLayers(sideLayers) {
    const { sessions, labels, alike, scene, parts } = this.view;
    this.#lifetime?.abort();
    this.#lifetime = new AbortController();
    const comparing = sessions.length > 1;
    const doubled = (name) => comparing && (!alike || Boolean(LAYERS[name].perMethod));
    const names = ["image", ...sideLayers].sort((a, b) => doubled(b) - doubled(a));
    this.panels = names.flatMap((name) =>
      (doubled(name) ? [0, 1] : [0]).map((track) => {
        const owner = doubled(name) ? labels[track] : null;
        const title = (name === "image" && owner) || LAYERS[name].title;
        return new Panel({ name, title, owner, track }, scene, this.#lifetime.signal);
      }),
    );
    const beside = this.panels.length - sessions.length;
    parts.stage.className = `stage${comparing ? " comparing" : ""}${beside % 2 ? " odd" : ""}`;
    const large = beside > 4 ? 3 : 2;
    const columns = [...sessions.map(() => large), ...Array(Math.ceil(beside / 2)).fill(beside === 1 ? 2 : 1)];
    parts.stage.style.setProperty("--columns", columns.map((share) => `minmax(0, ${share}fr)`).join(" "));
    parts.stage.replaceChildren(...this.panels.map((panel) => panel.root));
  }

  layersOf(track) {
    return this.panels.filter((panel) => panel.track === track).map((panel) => panel.name);
  }

  /** `frames` has one frame per session, or none yet. */
  draw(frames) {
    const { sessions, alike, scene, parts, refinement } = this.view;
    for (const [name, window] of [["image", "signal"], ["zero-filled", "zero-filled"]]) {
      for (const [track, { pictures, session }] of frames.slice(0, alike ? 1 : 2).entries()) {
        if (pictures[name]) scene.windowsOf(track).fit(window, pictures[name], session);
      }
    }
    parts.stage.dataset.tool = scene.tool;
    const solving = sessions.some((session) => session.frames > 0 && session.finished === 0);
    for (const panel of this.panels) {
      const frame = frames[panel.track];
      const isImage = Boolean(frame) && panel.name === "image";
      const tag = isImage ? tagOf(frame, refinement.chosen) : {};
      panel.draw(frame?.pictures[panel.name], absenceOf(frame, panel.name, solving), frame && { ...frame.session.shown, ...frame.place }, tag);
      if (panel.name === "image") panel.drawMask(this.view.showsMask ? frame?.pictures["hook-mask"] : null);
      if (panel.name === "phase-change") setText(panel.heading, `Phase − frame ${this.view.baseline}`);
      panel.root.classList.toggle("failed", isImage && frame.result.status === "failed");
      if (panel.name === "phase-difference" && frame?.pair) {
        setText(panel.heading, `Phase: ${frame.pair.map((each) => this.view.scan.kindName(each, frame.pair)).join(" − ")}`);
      }
    }
  }
}

function absenceOf(frame, name, solving) {
  if (!frame) return name !== "image" ? "" : `${solving ? "Reconstructing" : "Waiting for"} the first frame…`;
  if (frame.result.status === "failed" && name === "image") {
    return `Frame ${frame.result.index} could not be reconstructed.\n${inPageWords(failureOf(frame.result))}`;
  }
  return frame.absent[name] ?? "";
}
