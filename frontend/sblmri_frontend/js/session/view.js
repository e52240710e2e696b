// One session of a scan, or two side by side: joins the feeds, the playback and everything that is drawn.

import { addressOf } from "../address.js";
import { fromTemplate, parts } from "../dom.js";
import { clamp, isDense } from "../format.js";
import { Scene } from "../image/scene.js";
import { Stage } from "../image/stage.js";
import { Plots } from "../plots/plots.js";
import { OneBeat } from "../scan/beat.js";
import { Draws } from "../scan/draws.js";
import { Montage } from "../scan/montage.js";
import { Refinement } from "../scan/refinement.js";
import { SliceBar } from "../scan/slices.js";
import { paced } from "../timing.js";
import { LayerChoice } from "./choice.js";
import { FrameLoader } from "./frames.js";
import { Header } from "./header.js";
import { attachKeys } from "./keys.js";
import { shareMeasurements, trackLabels } from "./labels.js";
import { Notes } from "./notes.js";
import { Playback } from "./playback.js";
import { Toolbar } from "./toolbar.js";
import { Track } from "./track.js";
import { Transport } from "./transport.js";

const DEFAULT_CINE_RATE = 20;
const SETTLING_MS = 150;
/** While frames stream in, text and sliders are drawn this seldom: they cost a browser more than the pictures do. */
const CONTROLS_REST_MS = 400;

export class SessionView {
  /** What is on screen: frame `index` of each session, or of each slice in a montage. */
  index = -1;
  frames = [];
  tiles = [];
  layers = null;
  montage = false;
  showsMask = true;
  /** The rows that the user has closed. */
  dismissed = new Set();
  #baseline = null;
  #seconds = false;
  #choice = new LayerChoice(this);
  #loader = new FrameLoader(this, (loaded) => this.#show(loaded));
  #tracking = null;
  #referenceSought = false;

  /** `scans` has the scan of each of the `sessions`. If the view `before` began with the same session, its frame and shapes stay. */
  constructor(scans, sessions, { directory, onGone, before }, signal) {
    Object.assign(this, { scans, scan: scans[0], directory, onGone, signal, root: fromTemplate("session-view") });
    this.parts = parts(this.root);
    [this.labels, this.alike] = [trackLabels(scans, sessions), shareMeasurements(scans, sessions)];
    this.redraw = paced(() => (this.#drawPictures(), this.#drawControls()), 0, signal);
    this.followPictures = paced(() => this.#drawPictures(), 0, signal);
    this.followControls = paced(() => this.#drawControls(), CONTROLS_REST_MS, signal);
    this.scene = new Scene(this.redraw, this.alike ? 1 : 2);
    this.sessions = sessions;
    this.playback = new Playback(this.ownRate, (why) => this.#loader.load(why), signal);
    this.#seconds = before?.#seconds ?? false;
    if (before?.sessions[0].id === sessions[0].id) {
      this.scene.takeOver(before.scene);
      this.playback.takeOver(before.playback);
      this.#baseline = before.#baseline;
    }
    this.#track(sessions, 0);
    this.refinement = new Refinement(this);
    this.draws = new Draws(this);
    this.oneBeat = new OneBeat(this);
    this.stage = new Stage(this);
    this.grid = new Montage(this);
    this.plots = new Plots(this);
    this.controls = [this.oneBeat, this.plots, this.refinement, ...[Header, Toolbar, Transport, SliceBar, Notes].map((Control) => new Control(this))];
    attachKeys(this);
    directory.addEventListener("change", () => this.#update(), { signal });
    this.changed();
  }

  get hasSlices() {
    return this.sessions.length === 1 && this.scan.slices.length > 1;
  }

  /** The scan's own pace, in frames a second. */
  get ownRate() {
    const seconds = this.sessions[0].geometry.frame_seconds;
    return seconds ? 1 / seconds : DEFAULT_CINE_RATE;
  }

  /** Different measurements have different clocks, so their curves share only the frame numbers. */
  get hasTimes() {
    return this.alike && !Number.isNaN(this.tracks[0].secondsAt(this.tracks[0].history.latest));
  }

  /** Whether the time axes show seconds. */
  get seconds() {
    return this.#seconds && this.hasTimes;
  }

  /** The frame from which the phase change counts. Until the user chooses, it is the first that is not provisional. */
  get baseline() {
    const { provisional } = this.tracks[0].history.figures;
    let first = 0;
    while (this.#baseline === null && provisional.get(first) === 1) first += 1;
    return this.#baseline ?? first;
  }

  offers(layer) {
    if (this.sessions[0].beat_of && ["zero-filled", "reference", "error", "mask", "support"].includes(layer)) return false;
    if (layer === "phase-change") return !this.sessions.some(isDense);
    return layer !== "phase-difference" || (this.sessions.length === 1 && this.scan.phasePair(this.sessions[0]) !== null);
  }

  /** Goes to another session of the scan. The frame, zoom, window and drawn shapes stay. */
  select(session) {
    if (!session || session === this.sessions[0] || this.sessions.length > 1) return;
    const changesClock = Boolean(session.beat_of) !== Boolean(this.sessions[0].beat_of);
    this.#track([session], SETTLING_MS);
    if (changesClock) [this.playback.rate, this.#baseline] = [this.ownRate, null];
    this.changed();
  }

  stepSlice(steps) {
    this.select(this.scan.atSlice(this.scan.placeOf(this.sessions[0]) + steps, this.sessions[0]));
  }

  toggleMontage() {
    this.montage = !this.montage && this.hasSlices;
    this.changed();
  }

  toggleSeconds() {
    this.#seconds = !this.#seconds;
    this.changed();
  }

  toggleMask() {
    this.showsMask = !this.showsMask;
    this.redraw();
  }

  setBaseline(index) {
    if (index >= 0) this.#baseline = clamp(Math.round(index), 0, this.playback.latest);
    this.changed();
  }

  /** Resolves when what the server has now is known here. */
  async refresh() {
    await this.directory.refresh();
    await this.#update();
  }

  toggleLayer(name) {
    if (this.offers(name) && !this.montage) this.#choice.toggle(name);
    this.changed();
  }

  /** Brings the panels, the playback and the charts into line with what is selected and what the server has. */
  changed() {
    const { layers } = this.#choice;
    if (`${layers}` !== this.layers?.join()) this.stage.setLayers((this.layers = layers));
    this.scene.stepSlice = this.hasSlices && !this.montage ? (steps) => this.stepSlice(steps) : null;
    this.#advance();
    this.redraw();
  }

  #advance() {
    const latest = Math.min(...this.tracks.map((track) => track.latest));
    this.playback.setLatest(this.montage ? Math.max(latest, ...this.scan.sessions.map(({ finished }) => finished - 1)) : latest);
    this.plots.historyChanged();
  }

  #track(sessions, delay) {
    this.#tracking?.abort();
    this.#tracking = new AbortController();
    const signal = AbortSignal.any([this.signal, this.#tracking.signal]);
    const listeners = { onChange: () => this.#advance(), onGone: this.onGone };
    this.sessions = sessions;
    this.tracks = sessions.map((session) => new Track(session, listeners, delay, signal));
    // Browsers limit how often a page may change its address, so that too waits for the wheel to rest.
    const address = location.hash;
    const rename = () => signal.aborted || location.hash !== address || history.replaceState(null, "", addressOf(...sessions.map(({ id }) => id)));
    setTimeout(rename, delay);
  }

  async #update() {
    for (const scan of this.scans) {
      const progress = this.directory.progress[scan.id];
      if (progress) await scan.update(progress, this.signal);
    }
    // A beat that is being made again is gone meanwhile.
    if (!this.scan.find(this.sessions[0].id)) this.select(this.scan.find(this.sessions[0].beat_of));
    for (const track of this.tracks) track.catchUp();
    this.changed();
  }

  #show(loaded) {
    const following = this.playback.mode === "live" && loaded.index > this.index;
    Object.assign(this, loaded);
    const { result } = this.frames[0] ?? {};
    if (result?.status === "done" && !this.#referenceSought && !this.frames[0].session.beat_of) {
      [this.#referenceSought, this.#choice.hasReference] = [true, result.nmse !== null];
      this.changed();
    }
    if (!following) return this.redraw();
    this.followPictures();
    this.followControls();
  }

  #drawControls() {
    for (const control of this.controls) control.draw();
  }

  #drawPictures() {
    const { parts, playback, index, tracks } = this;
    const tiled = this.tiles.length > 0;
    [parts.stage.hidden, parts.montage.hidden] = [tiled, !tiled];
    parts.stage.classList.toggle("stale", this.frames.some(({ session }, track) => session !== this.sessions[track]));
    if (tiled) this.grid.draw(this.tiles);
    else this.stage.draw(this.frames);
    const [session, received] = [this.frames[0]?.session.id ?? "", tracks[0].history.received];
    Object.assign(this.root.dataset, { session, frame: index, latest: playback.latest, mode: playback.mode, received });
  }
}
