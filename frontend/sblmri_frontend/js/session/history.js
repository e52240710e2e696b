// A session's figures, frame by frame, in memory that does not grow with its length.

/** The charts keep this many of the latest frames. Older images and the CSV stay available from the server. */
export const KEPT_FRAMES = 100_000;
const MOST_NOTES = 50;
/** Each gets a chart. The CSV has them all. */
const MOST_HOOK_NUMBERS = 12;
/** Below the rounding of double precision, so that only an error of exactly zero is raised to it. */
const FLOOR_DB = -340;

const decibels = (ratio) => (ratio == null ? NaN : Math.max(10 * Math.log10(ratio), FLOOR_DB));

const FIGURES = {
  nmse: (result) => decibels(result.nmse),
  estimated: (result) => decibels(result.estimated_nmse),
  solving: (result) => 1000 * (result.seconds ?? NaN),
  latency: (result) => 1000 * (result.latency_seconds ?? NaN),
  support: (result) => result.support_size ?? NaN,
  provisional: (result) => Number(Boolean(result.provisional)),
  failed: (result) => Number(result.status === "failed"),
  time: (result) => result.time_seconds ?? NaN,
  trigger: (result) => result.trigger_seconds ?? NaN,
};

/** A ring of numbers by frame index; NaN where there is none. It starts small, since each slice has its own. */
export class FrameRing {
  #values = new Float64Array(0);
  #indices = new Int32Array(0);

  has(index) {
    return this.#indices[index % KEPT_FRAMES] === index;
  }

  get(index) {
    return this.has(index) ? this.#values[index % KEPT_FRAMES] : NaN;
  }

  set(index, value) {
    const place = index % KEPT_FRAMES;
    if (place >= this.#indices.length) this.#grow(Math.min(2 * place + 64, KEPT_FRAMES));
    if (index < this.#indices[place]) return;
    this.#indices[place] = index;
    this.#values[place] = value;
  }

  #grow(length) {
    const [values, indices] = [new Float64Array(length), new Int32Array(length).fill(-1)];
    values.set(this.#values);
    indices.set(this.#indices);
    [this.#values, this.#indices] = [values, indices];
  }
}

export class History {
  figures = Object.fromEntries(Object.keys(FIGURES).map((name) => [name, new FrameRing()]));
  latest = -1;
  /** Results received, each once: equal to `latest + 1` when no gap is left. */
  received = 0;
  /** Warnings and failures by kind: messages that differ only in their numbers are one kind. */
  notes = new Map();
  /** Whether frames bring their own times, and that of the earliest which has come. */
  isTimed = false;
  firstTime = NaN;
  /** The numbers of the server's hook by name, and how many frames it is through with. */
  hook = new Map();
  hooked = 0;
  #firstTimed = Infinity;
  #pending = new Set();

  /** `ownTime` names the field that has a frame's time. */
  constructor(ownTime = "time_seconds") {
    this.ownTime = ownTime;
  }

  /** The first frame that came before the hook was through with it. */
  get firstPending() {
    return [...this.#pending].reduce((first, index) => Math.min(first, index), Infinity);
  }

  add(result) {
    if (this.figures.failed.has(result.index)) return;
    for (const [name, read] of Object.entries(FIGURES)) this.figures[name].set(result.index, read(result));
    this.latest = Math.max(this.latest, result.index);
    this.received += 1;
    if (result.status === "failed") this.#note("failed", failureOf(result), result.index);
    for (const warning of result.warnings ?? []) this.#note("warning", warning, result.index);
    this.isTimed ||= result[this.ownTime] != null;
    if (result.time_seconds != null && result.index < this.#firstTimed) [this.#firstTimed, this.firstTime] = [result.index, result.time_seconds];
    if (result.hook) this.#pending.add(result.index);
    this.addHook(result);
  }

  addHook({ index, hook }) {
    if (hook?.status === "pending" || !this.#pending.delete(index)) return;
    this.hooked += 1;
    for (const [name, value] of Object.entries(hook?.numbers ?? {})) {
      if (!this.hook.has(name) && this.hook.size < MOST_HOOK_NUMBERS) this.hook.set(name, new FrameRing());
      this.hook.get(name)?.set(index, value ?? NaN);
    }
    if (hook?.error) this.#note("warning", `The hook ${hook.status === "failed" ? "failed" : "skipped this frame"}: ${hook.error}`, index);
  }

  #note(level, message, index) {
    let key = level + message.replace(/\d[\d.,]*(e[+-]?\d+)?/g, "");
    if (!this.notes.has(key) && this.notes.size >= MOST_NOTES) {
      [key, message] = [`other ${level}`, "Other messages, which are all in the CSV."];
    }
    const note = this.notes.get(key) ?? { key, level, count: 0, first: index, last: index };
    note.count += 1;
    note.first = Math.min(note.first, index);
    if (index >= note.last) Object.assign(note, { last: index, message });
    this.notes.set(key, note);
  }
}

/** From a beat's report, by frame: where a beat begins, which frames are of beats that were left out, and the breathing. */
export function beatFigures(report) {
  const [begins, leftOut, breathing] = [0, 1, 2].map(() => new FrameRing());
  for (const { first_frame: first, frames, used } of report?.beats ?? []) {
    begins.set(first, 1);
    for (let index = first; !used && index < first + frames; index++) leftOut.set(index, 1);
  }
  report?.breathing_pixels?.forEach((pixels, index) => breathing.set(index, pixels));
  return { isKnown: Boolean(report?.beats), begins, leftOut, breathing };
}

export const failureOf = (result) => result.error ?? "The solver gave no reason.";
