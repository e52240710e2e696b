// A session's name and facts, its jobs, and its actions: compare, download and delete.

import { addressOf, open } from "../address.js";
import { internalPath, request, requestJson, sessionPath } from "../api.js";
import { el, setText } from "../dom.js";
import { counted, methodName, METHODS, operatorName, rateName, sessionName, sizeName, whole } from "../format.js";
import { trackLabels } from "../image/stage.js";
import { drawJobs } from "../jobs.js";
import { action } from "../notices.js";

const MOST_OFFERED = 8;

export class Header {
  constructor(view) {
    const { parts, sessions, directory, signal } = view;
    this.view = view;
    document.title = `${sessionName(sessions[0])} · sblmri`;
    setText(parts.name, sessionName(sessions[0]));
    parts.name.title = sessionName(sessions[0]);
    attachMenu(parts.compare, () => this.#comparisons(), signal);
    attachMenu(parts.download, () => this.#downloads(), signal);
    parts.delete.onclick = () => this.#confirmDelete();
    directory.addEventListener("change", view.redraw, { signal });
  }

  draw() {
    const { parts, sessions, directory, histories } = this.view;
    const session = directory.find(sessions[0].id) ?? sessions[0];
    const waiting = session.frames - session.finished;
    const facts = [
      sizeName(session.shape),
      operatorName(session.operator),
      sessions.length > 1 ? trackLabels(sessions).join(" against ") : methodName(session.method),
      counted(histories[0].latest + 1, "frame"),
      session.frames_per_second > 0 && rateName(session.frames_per_second),
      waiting > 2 && `${whole(waiting)} in the queue`,
    ];
    setText(parts.facts, facts.filter(Boolean).join(" · "));
    if (this.jobs !== directory.jobs) {
      this.jobs = directory.jobs;
      drawJobs(parts.jobs, this.jobs.filter((job) => sessions.some(({ id }) => job.sessions.includes(id))), directory);
    }
  }

  #comparisons() {
    const { sessions, directory } = this.view;
    const [{ id, method, shape }] = sessions;
    const rerun = (other) => async () => {
      const job = await requestJson(`${internalPath(id)}/reruns`, { json: { method: other } });
      open(id, job.sessions[0]);
    };
    const methods = Object.keys(METHODS).filter((other) => other !== method);
    const alike = directory.sessions.filter((other) => other.id !== id && `${other.shape}` === `${shape}`);
    return [
      el("p", {}, "Run the same measurements with"),
      ...methods.map((other) => el("button", { onclick: action(rerun(other)) }, methodName(other))),
      alike.length > 0 && el("p", {}, "Or set beside"),
      ...alike.slice(0, MOST_OFFERED).map((other) => el("a", { href: addressOf(id, other.id) }, sessionName(other))),
      sessions.length > 1 && el("a", { href: addressOf(id), class: "apart" }, "Stop comparing"),
    ];
  }

  #downloads() {
    const { sessions, scene, playback } = this.view;
    const labels = trackLabels(sessions);
    const look = new URLSearchParams({ ...scene.windows.get("signal"), rate: playback.rate });
    return sessions.flatMap(({ id }, track) => {
      const link = (file, text) => el("a", { href: `${internalPath(id)}/${file}`, download: true }, text);
      return [
        sessions.length > 1 && el("p", {}, labels[track]),
        link("series.npy", "Series as .npy, full precision"),
        link(`series.gif?${look}`, "Series as GIF, in this window"),
        link("figures.csv", "Figures as CSV"),
      ];
    });
  }

  #confirmDelete() {
    const [session] = this.view.sessions;
    const dialog = document.getElementById("confirm-delete");
    setText(dialog.querySelector("strong"), sessionName(session));
    dialog.querySelector(".danger").onclick = action(async () => {
      dialog.close();
      await request(sessionPath(session.id), { method: "DELETE", patience: null });
      await this.view.directory.refresh();
      location.hash = "";
    });
    dialog.showModal();
  }
}

/** A `<details>` as a menu: filled when it opens, and closed by a choice, a click elsewhere or Escape. */
function attachMenu(details, items, signal) {
  const [summary, list] = details.children;
  summary.onclick = () => details.open || list.replaceChildren(...items().filter(Boolean));
  addEventListener("click", ({ target }) => summary.contains(target) || (details.open = false), { signal });
  details.onkeydown = ({ key }) => {
    if (key !== "Escape") return;
    details.open = false;
    summary.focus();
  };
}
