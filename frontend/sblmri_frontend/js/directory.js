// What the server holds: its sessions, newest first, and the page's jobs. Sends "change" after each refresh.

import { requestJson } from "./api.js";
import { reportConnection, showProblem } from "./notices.js";
import { nextPaint, sleep } from "./timing.js";

const PAGE = 50;
const REFRESH_MS = 1000;

export class Directory extends EventTarget {
  sessions = [];
  jobs = [];
  offset = 0;
  total = null;
  #run = null;
  #asked = 0;
  #answered = 0;

  find(id) {
    return this.sessions.find((session) => session.id === id);
  }

  async refresh() {
    const turn = ++this.#asked;
    const [page, { jobs, run_id: run }] = await Promise.all([
      requestJson("v1/sessions", { query: { offset: this.offset, limit: PAGE } }),
      requestJson("v1/internal/jobs"),
    ]);
    if (turn < this.#answered) return;
    this.#answered = turn;
    reportConnection(true);
    if (page.sessions.length === 0 && this.offset > 0) return this.turnPage(-1);
    const lost = run !== this.#run && this.jobs.find(({ state }) => state === "running");
    this.#run = run;
    if (lost) showProblem(`The server restarted while it was feeding “${lost.name}”. The frames so far are kept.`);
    Object.assign(this, { sessions: page.sessions, total: page.total, jobs });
    this.dispatchEvent(new Event("change"));
  }

  turnPage(pages) {
    this.offset = Math.max(0, this.offset + pages * PAGE);
    return this.refresh();
  }

  async keepFresh(signal) {
    while (!signal.aborted) {
      // The banner and the sign-in form already answer a failure.
      await this.refresh().catch(() => {});
      await sleep(REFRESH_MS);
      await nextPaint();
    }
  }
}
