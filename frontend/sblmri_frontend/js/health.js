// The server's own warnings, such as a disk that is about to fill, as a banner over every scan.

import { requestJson } from "./api.js";
import { setText } from "./dom.js";
import { nextPaint, sleep } from "./timing.js";

const REST_MS = 10_000;

export async function watchHealth(signal) {
  const banner = document.getElementById("health");
  signal.addEventListener("abort", () => (banner.hidden = true));
  while (!signal.aborted) {
    // While the server does not answer, the banner about the connection says so.
    const { warnings } = await requestJson("healthz", { signal }).catch(() => ({ warnings: [] }));
    setText(banner, warnings.join(" "));
    banner.hidden = warnings.length === 0;
    await sleep(REST_MS);
    await nextPaint();
  }
}
