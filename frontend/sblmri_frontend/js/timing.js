// Waiting, and loops that end when a signal says so.

export const sleep = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

/** Resolves before the next paint, and so never while the tab is hidden. */
export const nextPaint = () => new Promise(requestAnimationFrame);

/** Wraps `draw` so that calls merge, and drawing takes at most a tenth of the time however slow it is. */
export function paced(draw, leastRest, signal) {
  let wanted = false;
  let running = false;
  return async () => {
    wanted = true;
    if (running) return;
    running = true;
    try {
      while (wanted) {
        await nextPaint();
        if (signal.aborted) return;
        wanted = false;
        const start = performance.now();
        await draw();
        if (leastRest) await sleep(Math.max(leastRest, 9 * (performance.now() - start)));
      }
    } finally {
      running = false;
    }
  };
}
