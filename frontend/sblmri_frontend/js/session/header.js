// A scan's name and facts, its jobs, and its actions: compare, download and delete.

import { setText } from "../dom.js";
import { counted, methodName, operatorName, rateName, scanName, sessionName, significant, sizeName, whole } from "../format.js";
import { drawJobs, originRow } from "../jobs.js";
import { compareItems } from "./compare.js";
import { confirmDelete } from "./deleting.js";
import { downloadItems } from "./downloads.js";
import { attachMenu } from "./menu.js";

export class Header {
  constructor(view) {
    const { parts, signal } = view;
    this.view = view;
    attachMenu(parts.compare, () => compareItems(view), signal);
    attachMenu(parts.download, () => downloadItems(view), signal);
    parts.delete.onclick = () => confirmDelete(view);
  }

  draw() {
    const { parts, scan, scans, sessions, labels, alike, tracks, frames, hasSlices, refinement, oneBeat, draws } = this.view;
    const [session] = sessions;
    const name = !alike ? labels.join(" beside ") : sessions.length > 1 && session.name ? sessionName(session) : scanName(scan);
    if (parts.name.title !== name) [parts.name.textContent, parts.name.title, document.title] = [name, name, `${name} · sblmri`];
    const waiting = session.frames - session.finished;
    const facts = [
      sizeName(session.shown.shape),
      voxelName(session),
      !session.geometry.orientation && !frames[0]?.result.orientation && "orientation unknown",
      `${session.plane_of ? "3-D " : ""}${operatorName(session.operator)}`,
      sessions.length > 1 ? labels.join(" against ") : methodName(session.method),
      hasSlices && counted(scan.slices.length, "slice"),
      counted(tracks[0].latest + 1, tracks[0].isCycle ? "cardiac phase" : "frame"),
      session.cycle && cycleName(session.cycle),
      session.max_lag_seconds && !session.beat_of && `max. lag ${significant(session.max_lag_seconds, 3)}\u00a0s`,
      session.frames_per_second > 0 && rateName(session.frames_per_second),
      waiting > 2 && `${whole(waiting)} in the queue`,
    ];
    const ofEach = tracks.map((track) => [voxelName(track.session), counted(track.latest + 1, "frame")].filter(Boolean).join(", "));
    parts.compare.hidden = Boolean(session.beat_of);
    setText(parts.facts, alike ? facts.filter(Boolean).join(" · ") : `Different measurements, each in its own window: ${ofEach.join(" beside ")}`);
    // What a scan lacks stays in sight, whatever is dismissed. While more is coming, the count says enough.
    const lacking = scans.map(({ incomplete }, track) => incomplete && !scans[track].is_growing && `${scans.length > 1 ? `${labels[track]}: ` : ""}${incomplete}`);
    setText(parts.incomplete, lacking.filter(Boolean).join("; "));
    const distinct = scans.filter(({ id }, track) => track === 0 || id !== scan.id);
    drawJobs(parts.jobs, [...distinct.map((each) => originRow(each, this.view)), refinement.row(), oneBeat.row(), draws.row()].filter(Boolean));
  }
}

function cycleName({ beats, rr_seconds: rr }) {
  const used = beats.length > 0 && `from ${whole(beats.filter(({ rejected }) => !rejected).length)} of ${counted(beats.length, "beat")}`;
  return [used, rr && `mean R-R ${whole(1000 * rr)} ms`].filter(Boolean).join(", ");
}

function voxelName({ shown: { pixel_spacing_mm: spacing }, geometry: { slice_thickness_mm: thickness } }) {
  return spacing && `${[...spacing, thickness].filter(Boolean).map((size) => significant(size, 3)).join("×")} mm`;
}
