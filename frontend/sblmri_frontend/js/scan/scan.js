// A scan's sessions by slice, echo and set, with the progress of each kept up to date.

import { internalScanPath, requestJson } from "../api.js";
import { significant } from "../format.js";

const sameKind = (a, b) => a.contrast === b.contrast && a.set === b.set && Boolean(a.beat_of) === Boolean(b.beat_of);

export class Scan {
  /** For each slice, in order of position, its sessions. A session stays the same object for as long as it exists. */
  slices = [];
  sessions = [];
  #loading = false;

  constructor(id) {
    this.id = id;
  }

  async load(signal) {
    const { slices, ...facts } = await requestJson(internalScanPath(this.id), { signal });
    const known = new Map(this.sessions.map((session) => [session.id, session]));
    this.slices = slices.map((members) => members.map((session) => Object.assign(known.get(session.id) ?? {}, session)));
    return Object.assign(this, { ...facts, sessions: this.slices.flat() });
  }

  /** Takes in the directory's figures, and loads the scan again if sessions have come or gone. */
  async update({ sessions: progress, ...facts }, signal) {
    Object.assign(this, facts);
    for (const session of this.sessions) Object.assign(session, progress[session.id]);
    const same = Object.keys(progress).length === this.sessions.length && this.sessions.every(({ id }) => id in progress);
    if (same || this.#loading) return;
    this.#loading = true;
    // A failure is tried again with the next figures, and a session that has gone is reported by its feed.
    await this.load(signal).catch(() => {});
    this.#loading = false;
  }

  find(id) {
    return this.sessions.find((session) => session.id === id);
  }

  /** One beat is a further series of its slice. This gives the session that it was made from, or any other itself. */
  sourceOf(session) {
    return this.find(session.beat_of) ?? session;
  }

  beatOf(session) {
    return this.sessions.find(({ beat_of: source, beat }) => source === session.id && beat.status === "done" && session.beat?.status === "done");
  }

  /** Where a scan opens: the outer slices of a volume are often empty. */
  get middle() {
    return this.slices[this.slices.length >> 1][0];
  }

  placeOf(session) {
    return this.slices.findIndex((members) => members.includes(session));
  }

  sliceOf(session) {
    return this.slices[this.placeOf(session)] ?? [session];
  }

  /** The session of that slice with the same echo and set, or else its first. */
  atSlice(place, like) {
    return this.slices[place]?.find((session) => sameKind(session, like)) ?? this.slices[place]?.[0];
  }

  nextInSlice(session) {
    const members = this.sliceOf(session);
    return members[(members.indexOf(session) + 1) % members.length];
  }

  /** Whose phases to subtract: a later set's less the first set's, or else a later echo's less the first echo's. */
  phasePair(session) {
    const members = this.sliceOf(session).filter(({ shape, beat_of: source }) => `${shape}` === `${session.shape}` && Boolean(source) === Boolean(session.beat_of));
    const sets = members.filter(({ contrast }) => contrast === session.contrast);
    const [first, second] = sets.length > 1 ? sets : members;
    return second ? [session === first ? second : session, first] : null;
  }

  /** What tells a session from the others of its slice, or from those `among`. */
  kindName(session, among = this.sliceOf(session)) {
    const differ = (key) => among.some((other) => other[key] !== session[key]);
    const time = session.geometry.echo_time_ms;
    const echo = `echo ${session.contrast}${time ? ` (${significant(time, 3)} ms)` : ""}`;
    const beat = among.some(({ beat_of: source }) => Boolean(source) !== Boolean(session.beat_of)) && (session.beat_of ? "one beat" : "real time");
    return [differ("contrast") && echo, differ("set") && `set ${session.set}`, beat].filter(Boolean).join(", ");
  }
}

/** A slice by its own number, which its files and the API use, and by its place in the patient if that is known: that of a frame, if one is given. */
export function sliceName({ slice, shown }, { location } = shown) {
  return location ? `Slice ${slice} · ${location}` : `Slice ${slice}`;
}
