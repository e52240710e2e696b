// The cards under the image: the figures' charts, and those of a drawn line and region while they exist.

import { paced } from "../timing.js";
import { figureCharts } from "./figures.js";
import { MMode } from "./mmode.js";
import { RegionChart } from "./region.js";

export class Plots {
  #drawn = new Map();
  #plotted = "";

  constructor(view) {
    this.view = view;
    this.charts = figureCharts(view);
    view.parts.charts.append(...this.charts.map((chart) => chart.root));
    this.historyChanged = paced(() => this.#plot(), 400, view.signal);
  }

  #plot() {
    const { tracks, refinement } = this.view;
    const version = `${tracks.map((track) => track.version)} ${refinement.chosen}`;
    if (version === this.#plotted) return;
    this.#plotted = version;
    for (const chart of this.charts) chart.draw(Math.max(...tracks.map(({ latest }) => latest)));
  }

  draw() {
    const { scene, layers, index } = this.view;
    const { line, region } = scene.shapes;
    const difference = region && layers.includes("phase-difference");
    for (const [kind, wanted] of Object.entries({ line, region, "region-phase": difference })) {
      if (wanted && !this.#drawn.has(kind)) this.#add(kind);
      if (!wanted && this.#drawn.has(kind)) this.#remove(kind);
    }
    for (const card of [...this.charts, ...[...this.#drawn.values()].flatMap(({ cards }) => cards)]) card.mark(index);
  }

  #add(kind) {
    const { view } = this;
    const lifetime = new AbortController();
    const signal = AbortSignal.any([view.signal, lifetime.signal]);
    const titles = view.sessions.length > 1 ? view.labels.map((label) => `M-mode, ${label}`) : ["M-mode"];
    const cards =
      kind === "line"
        ? titles.map((title, track) => new MMode(view, track, title, signal))
        : [new RegionChart(view, kind, signal)];
    view.parts.traces.append(...cards.map((card) => card.root));
    this.#drawn.set(kind, { cards, lifetime });
  }

  #remove(kind) {
    const { cards, lifetime } = this.#drawn.get(kind);
    lifetime.abort();
    for (const card of cards) card.root.remove();
    this.#drawn.delete(kind);
  }
}
