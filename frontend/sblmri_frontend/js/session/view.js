// One session, or two side by side: joins the feeds, the playback and everything that is drawn.

import { fromTemplate, parts } from "../dom.js";
import { defaultLayers, SIDE_LAYERS } from "../image/layers.js";
import { Scene } from "../image/scene.js";
import { Stage } from "../image/stage.js";
import { Plots } from "../plots/plots.js";
import { nextPaint, paced, sleep } from "../timing.js";
import { Feed } from "./feed.js";
import { FrameCache } from "./frames.js";
import { Header } from "./header.js";
import { History } from "./history.js";
import { attachKeys } from "./keys.js";
import { Notes } from "./notes.js";
import { Playback } from "./playback.js";
import { Toolbar } from "./toolbar.js";
import { Transport } from "./transport.js";

const DEFAULT_CINE_RATE = 20;

export class SessionView {
  /** The frames on screen, one for each session. */
  frames = [];
  layers = [];
  #cache = new FrameCache();
  #shown = null;
  #loading = false;

  constructor(sessions, directory, onGone, signal) {
    Object.assign(this, { sessions, directory, signal, root: fromTemplate("session-view") });
    this.parts = parts(this.root);
    this.histories = sessions.map(() => new History());
    this.redraw = paced(() => this.#draw(), 0, signal);
    this.scene = new Scene(this.redraw);
    const seconds = sessions[0].geometry?.frame_seconds;
    this.playback = new Playback(seconds ? 1 / seconds : DEFAULT_CINE_RATE, (why) => this.#load(why), signal);
    this.stage = new Stage(this.parts.stage, sessions, this.scene, signal);
    this.plots = new Plots(this);
    this.controls = [new Header(this), new Toolbar(this), new Transport(this), new Notes(this)];
    attachKeys(this);
    this.#setLayers(this.#chosenLayers() ?? this.#defaultLayers());
    const onChange = () => {
      this.playback.setLatest(Math.min(...this.histories.map(({ latest }) => latest)));
      this.plots.historyChanged();
    };
    sessions.forEach(({ id }, track) => new Feed(id, this.histories[track], { onChange, onGone }, signal));
  }

  /** The choice is remembered in this browser, for all sessions. */
  toggleLayer(name) {
    const layers = SIDE_LAYERS.filter((layer) => this.layers.includes(layer) !== (layer === name));
    try {
      localStorage.setItem(this.#storageKey, layers.join());
    } catch {
      // Storage is switched off, so the choice lasts only as long as this view.
    }
    this.#setLayers(layers);
  }

  get #storageKey() {
    return this.sessions.length > 1 ? "sblmri.compared-layers" : "sblmri.layers";
  }

  #chosenLayers() {
    try {
      return localStorage.getItem(this.#storageKey)?.split(",").filter((name) => SIDE_LAYERS.includes(name));
    } catch {
      return undefined;
    }
  }

  #defaultLayers(hasReference = true) {
    const dense = ["gaussian", "matrix"].includes(this.sessions[0].operator);
    return defaultLayers({ dense, comparing: this.sessions.length > 1, hasReference });
  }

  #setLayers(layers) {
    this.layers = layers;
    this.stage.setLayers(layers);
    this.#load();
  }

  /** One request at a time, always for the frame wanted now: frames that pass meanwhile are skipped, never queued. */
  async #load({ following = false } = {}) {
    // A followed frame is drawn when its pictures come. Painting for each result too would take time from the solver.
    if (!(following && this.#loading)) this.redraw();
    if (this.#loading) return;
    this.#loading = true;
    const wanted = () => `${this.playback.index} ${this.layers}`;
    while (this.playback.index >= 0 && wanted() !== this.#shown && !this.signal.aborted) {
      const [asked, { index }] = [wanted(), this.playback];
      const get = ({ id }, track) => this.#cache.get(id, index, this.stage.layersOf(track), this.signal);
      try {
        const [, ...frames] = await Promise.all([nextPaint(), ...this.sessions.map(get)]);
        this.#show(frames, asked);
      } catch {
        await sleep(1000);
      }
    }
    this.#loading = false;
  }

  #show(frames, asked) {
    const [{ result }] = frames;
    const first = this.frames.length === 0;
    [this.frames, this.#shown] = [frames, asked];
    if (first && result.status === "done" && result.nmse === null && !this.#chosenLayers()) {
      this.#setLayers(this.#defaultLayers(false));
    }
    this.redraw();
  }

  #draw() {
    const index = this.frames[0]?.result.index ?? -1;
    const listed = this.sessions.map((session) => this.directory.find(session.id) ?? session);
    this.stage.draw(this.frames, listed.some(({ frames, finished }) => frames > 0 && finished === 0));
    this.plots.draw(index);
    for (const control of this.controls) control.draw();
    const received = this.histories[0].received;
    Object.assign(this.root.dataset, { frame: index, latest: this.playback.latest, mode: this.playback.mode, received });
  }
}
