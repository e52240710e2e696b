// A scan's name and facts, its jobs, and its actions: compare, download and delete.

import { request } from "../api.js";
import { setText } from "../dom.js";
import { counted, methodName, operatorName, rateName, scanName, sessionName, significant, sizeName, whole } from "../format.js";
import { trackLabels } from "../image/stage.js";
import { drawJobs, jobRow } from "../jobs.js";
import { action } from "../notices.js";
import { compareItems } from "./compare.js";
import { downloadItems } from "./downloads.js";
import { attachMenu } from "./menu.js";

export class Header {
  constructor(view) {
    const { parts, signal } = view;
    this.view = view;
    attachMenu(parts.compare, () => compareItems(view), signal);
    attachMenu(parts.download, () => downloadItems(view), signal);
    parts.delete.onclick = () => this.#confirmDelete();
  }

  draw() {
    const { parts, scan, sessions, directory, tracks, hasSlices, refinement } = this.view;
    const [session] = sessions;
    const name = sessions.length > 1 ? sessionName(session) : scanName(scan);
    if (parts.name.title !== name) [parts.name.textContent, parts.name.title, document.title] = [name, name, `${name} · sblmri`];
    const waiting = session.frames - session.finished;
    const facts = [
      sizeName(session.shown.shape),
      voxelName(session),
      !session.geometry.orientation && "orientation unknown",
      `${session.plane_of ? "3-D " : ""}${operatorName(session.operator)}`,
      sessions.length > 1 ? trackLabels(sessions).join(" against ") : methodName(session.method),
      hasSlices && counted(scan.slices.length, "slice"),
      counted(tracks[0].latest + 1, "frame"),
      session.frames_per_second > 0 && rateName(session.frames_per_second),
      waiting > 2 && `${whole(waiting)} in the queue`,
    ];
    setText(parts.facts, facts.filter(Boolean).join(" · "));
    const jobs = directory.jobs.filter((job) => sessions.some(({ id }) => job.sessions.includes(id)));
    drawJobs(parts.jobs, [...jobs.map((job) => jobRow(job, directory)), refinement.row()].filter(Boolean));
  }

  #confirmDelete() {
    const { scan, directory } = this.view;
    const dialog = document.getElementById("confirm-delete");
    setText(dialog.querySelector("strong"), scanName(scan));
    setText(dialog.querySelector("span"), scan.sessions.length > 1 ? `, in all its ${whole(scan.sessions.length)} series,` : "");
    dialog.querySelector(".danger").onclick = action(async () => {
      dialog.close();
      const feeding = directory.jobs.filter((job) => job.state === "running" && job.sessions.some((id) => scan.find(id)));
      for (const job of feeding) await jobRow(job, directory).end();
      await request(`v1/scans/${encodeURIComponent(scan.id)}`, { method: "DELETE", patience: null });
      await directory.refresh();
      location.hash = "";
    });
    dialog.showModal();
  }
}

function voxelName({ shown: { pixel_spacing_mm: spacing }, geometry: { slice_thickness_mm: thickness } }) {
  return spacing && `${[...spacing, thickness].filter(Boolean).map((size) => significant(size, 3)).join("×")} mm`;
}
