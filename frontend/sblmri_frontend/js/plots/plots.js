// The cards under the image: the figures' charts, and those of a drawn line and region while they exist.

import { trackLabels } from "../image/stage.js";
import { paced } from "../timing.js";
import { figureCharts } from "./figures.js";
import { MMode } from "./mmode.js";
import { regionChart } from "./region.js";

export class Plots {
  #drawn = new Map();

  constructor({ parts, sessions, histories, scene, playback, signal }) {
    Object.assign(this, { root: parts.traces, sessions, scene, playback, signal });
    this.charts = figureCharts(histories, (index) => playback.goTo(index), signal);
    parts.charts.append(...this.charts.map((chart) => chart.root));
    const draw = () => this.charts.forEach((chart) => chart.draw(Math.max(...histories.map(({ latest }) => latest))));
    this.historyChanged = paced(draw, 250, signal);
  }

  draw(index) {
    for (const [kind, shape] of Object.entries(this.scene.shapes)) {
      if (shape && !this.#drawn.has(kind)) this.#add(kind);
      if (!shape && this.#drawn.has(kind)) this.#remove(kind);
    }
    for (const card of [...this.charts, ...[...this.#drawn.values()].flatMap(({ cards }) => cards)]) card.mark(index);
  }

  #add(kind) {
    const { sessions, scene, playback } = this;
    const lifetime = new AbortController();
    const signal = AbortSignal.any([this.signal, lifetime.signal]);
    const titles = sessions.length > 1 ? trackLabels(sessions).map((label) => `M-mode, ${label}`) : ["M-mode"];
    const cards =
      kind === "line"
        ? sessions.map(({ id }, track) => new MMode({ id, title: titles[track] }, scene, playback, signal))
        : [regionChart(sessions, scene, playback, signal)];
    this.root.append(...cards.map((card) => card.root));
    this.#drawn.set(kind, { cards, lifetime });
  }

  #remove(kind) {
    const { cards, lifetime } = this.#drawn.get(kind);
    lifetime.abort();
    for (const card of cards) card.root.remove();
    this.#drawn.delete(kind);
  }
}
