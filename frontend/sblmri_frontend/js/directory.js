// What the server holds: its scans, newest first. Sends "change" after each refresh.

import { requestJson } from "./api.js";
import { reportConnection } from "./notices.js";
import { nextPaint, sleep } from "./timing.js";

const PAGE = 50;
const REFRESH_MS = 1000;

export class Directory extends EventTarget {
  scans = [];
  offset = 0;
  total = null;
  search = "";
  /** The id of the newest scan, whatever is searched for. */
  newest = null;
  /** The ids of the scans on screen, and for each its origin, what it lacks, and the progress of its sessions. */
  watched = [];
  progress = {};
  #asked = 0;
  #answered = 0;

  async refresh() {
    const turn = ++this.#asked;
    const listing = { offset: this.offset, limit: PAGE, search: this.search, zone_minutes: -new Date().getTimezoneOffset() };
    const query = [...Object.entries(listing), ...this.watched.map((id) => ["watch", id])];
    const overview = await requestJson("v1/internal/overview", { query });
    if (turn < this.#answered) return;
    this.#answered = turn;
    reportConnection(true);
    if (overview.scans.length === 0 && this.offset > 0) return this.turnPage(-1);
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
