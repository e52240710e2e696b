// What the server holds: its scans, newest first, and the page's jobs. Sends "change" after each refresh.

import { requestJson } from "./api.js";
import { reportConnection, showProblem } from "./notices.js";
import { nextPaint, sleep } from "./timing.js";

const PAGE = 50;
const REFRESH_MS = 1000;

export class Directory extends EventTarget {
  scans = [];
  jobs = [];
  offset = 0;
  total = null;
  search = "";
  /** The ids of the scans on screen, and by scan and session, how far the work on each has come. */
  watched = [];
  progress = {};
  #run = null;
  #asked = 0;
  #answered = 0;

  async refresh() {
    const turn = ++this.#asked;
    const listing = { offset: this.offset, limit: PAGE, search: this.search, zone_minutes: -new Date().getTimezoneOffset() };
    const query = [...Object.entries(listing), ...this.watched.map((id) => ["watch", id])];
    const { run_id: run, ...overview } = await requestJson("v1/internal/overview", { query });
    if (turn < this.#answered) return;
    this.#answered = turn;
    reportConnection(true);
    if (overview.scans.length === 0 && this.offset > 0) return this.turnPage(-1);
    const lost = run !== this.#run && this.jobs.find(({ state }) => state === "running");
    this.#run = run;
    if (lost) showProblem(`The server restarted while it was feeding “${lost.name}”. The frames so far are kept.`);
    Object.assign(this, overview);
    this.dispatchEvent(new Event("change"));
  }

  turnPage(pages) {
    this.offset = Math.max(0, this.offset + pages * PAGE);
    return this.refresh();
  }

  /** The banner and the sign-in form already answer a failure. */
  refreshQuietly(changes = {}) {
    return Object.assign(this, changes).refresh().catch(() => {});
  }

  async keepFresh(signal) {
    while (!signal.aborted) {
      await this.refreshQuietly();
      await sleep(REFRESH_MS);
      await nextPaint();
    }
  }
}
