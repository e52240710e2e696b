// The cards under the image: the figures' charts, and while they exist, those of a drawn line and region, of the
// breathing, and of the numbers that the server's hook returns.

import { paced } from "../timing.js";
import { breathingChart, figureCharts, hookChart } from "./figures.js";
import { MMode } from "./mmode.js";
import { RegionChart } from "./region.js";

export class Plots {
  /** By key: { cards, lifetime, follows }. Cards that follow the history are drawn again when it changes. */
  #drawn = new Map();
  #plotted = "";

  constructor(view) {
    this.view = view;
    this.charts = figureCharts(view);
    view.parts.charts.append(...this.charts.map((chart) => chart.root));
    this.historyChanged = paced(() => this.#plot(), 400, view.signal);
  }

  #plot() {
    const { tracks, refinement, seconds, index } = this.view;
    this.#arrange();
    const version = `${tracks.map((track) => track.version)} ${refinement.chosen} ${seconds} ${[...this.#drawn.keys()]}`;
    if (version === this.#plotted) return;
    this.#plotted = version;
    const following = [...this.#drawn.values()].flatMap(({ cards, follows }) => (follows ? cards : []));
    for (const chart of [...this.charts, ...following]) {
      chart.draw(Math.max(...tracks.map(({ latest }) => latest)));
      chart.mark(index);
    }
  }

  draw() {
    this.#arrange();
    for (const card of [...this.charts, ...[...this.#drawn.values()].flatMap(({ cards }) => cards)]) card.mark(this.view.index);
  }

  /** What should be there, each with the function that makes its cards. */
  #wanted() {
    const { view } = this;
    const { scene: { shapes }, layers, labels, tracks } = view;
    const region = (name, wanted) => shapes.region && wanted && { key: name, make: (signal) => [new RegionChart(view, name, signal)] };
    const titles = tracks.length > 1 ? labels.map((label) => `M-mode, ${label}`) : ["M-mode"];
    const hooked = new Set(tracks.flatMap(({ history }) => [...history.hook.keys()]));
    return [
      shapes.line && { key: "line", make: (signal) => titles.map((title, track) => new MMode(view, track, title, signal)) },
      region("region", true),
      region("region-phase", layers.includes("phase-difference")),
      region("region-change", layers.includes("phase-change")),
      tracks[0].beats.isKnown && { key: "breathing", follows: true, make: (signal) => [breathingChart(view, signal)] },
      ...[...hooked].map((name) => ({ key: `hook ${name}`, follows: true, make: (signal) => [hookChart(view, name, signal)] })),
    ].filter(Boolean);
  }

  #arrange() {
    const { parts, signal } = this.view;
    const wanted = this.#wanted();
    for (const [key, { cards, lifetime }] of this.#drawn) {
      if (wanted.some((each) => each.key === key)) continue;
      lifetime.abort();
      for (const card of cards) card.root.remove();
      this.#drawn.delete(key);
    }
    for (const { key, make, follows } of wanted.filter((each) => !this.#drawn.has(each.key))) {
      const lifetime = new AbortController();
      const cards = make(AbortSignal.any([signal, lifetime.signal]));
      (follows ? parts.measures : parts.traces).append(...cards.map((card) => card.root));
      this.#drawn.set(key, { cards, lifetime, follows });
    }
  }
}
