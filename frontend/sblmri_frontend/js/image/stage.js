// The panels: each session's image, large, with the chosen pictures beside it.

import { methodName, sessionName } from "../format.js";
import { failureOf } from "../session/history.js";
import { LAYERS } from "./layers.js";
import { Panel } from "./panel.js";

/** What tells compared sessions apart: their methods, or else their names. */
export function trackLabels(sessions) {
  const byMethod = new Set(sessions.map((session) => session.method)).size === sessions.length;
  return sessions.map((session) => (byMethod ? methodName(session.method) : sessionName(session)));
}

export class Stage {
  panels = [];
  #lifetime = null;

  constructor(root, sessions, scene, signal) {
    Object.assign(this, { root, sessions, scene });
    signal.addEventListener("abort", () => this.#lifetime?.abort());
  }

  setLayers(sideLayers) {
    this.#lifetime?.abort();
    this.#lifetime = new AbortController();
    const comparing = this.sessions.length > 1;
    const labels = trackLabels(this.sessions);
    const [rowSpacing, columnSpacing] = this.sessions[0].geometry?.pixel_spacing_mm ?? [1, 1];
    const pixelAspect = columnSpacing / rowSpacing;
    const doubled = (name) => comparing && Boolean(LAYERS[name].perMethod);
    const names = ["image", ...sideLayers].sort((a, b) => doubled(b) - doubled(a));
    this.panels = names.flatMap((name) =>
      (doubled(name) ? [0, 1] : [0]).map((track) => {
        const owner = doubled(name) ? labels[track] : null;
        const title = (name === "image" && owner) || LAYERS[name].title;
        return new Panel({ name, title, owner, track, pixelAspect }, this.scene, this.#lifetime.signal);
      }),
    );
    const beside = this.panels.length - this.sessions.length;
    this.root.className = `stage${comparing ? " comparing" : ""}${beside % 2 ? " odd" : ""}`;
    const large = beside > 4 ? 3 : 2;
    const columns = [...this.sessions.map(() => large), ...Array(Math.ceil(beside / 2)).fill(beside === 1 ? 2 : 1)];
    this.root.style.setProperty("--columns", columns.map((share) => `minmax(0, ${share}fr)`).join(" "));
    this.root.replaceChildren(...this.panels.map((panel) => panel.root));
  }

  layersOf(track) {
    return this.panels.filter((panel) => panel.track === track).map((panel) => panel.name);
  }

  /** `frames` has one frame per session, or none yet; `solving` says whether the first has reached the server. */
  draw(frames, solving) {
    for (const [name, window] of [["image", "signal"], ["zero-filled", "zero-filled"]]) {
      const picture = frames[0]?.pictures[name];
      if (picture) this.scene.windows.fit(window, picture);
    }
    this.root.dataset.tool = this.scene.tool;
    for (const panel of this.panels) {
      const frame = frames[panel.track];
      panel.draw(frame?.pictures[panel.name], absenceOf(frame, panel.name, solving));
      panel.root.classList.toggle("failed", frame?.result.status === "failed" && panel.name === "image");
    }
  }
}

function absenceOf(frame, name, solving) {
  if (!frame) return name !== "image" ? "" : `${solving ? "Reconstructing" : "Waiting for"} the first frame…`;
  if (frame.result.status === "failed" && name === "image") {
    return `Frame ${frame.result.index} could not be reconstructed.\n${failureOf(frame.result)}`;
  }
  return frame.absent[name] ?? "";
}
