// The rows of the jobs that solve stored frames again: refinement, one beat and draws.

export const isBusy = (job) => ["queued", "running"].includes(job?.status);

/**
 * The row of one kind of job, for as long as any of `jobs` runs or has ended early. `words` has the headline while it
 * is `running`, the `name` of the job, what it is `about`, and how to start it `again`.
 */
export function jobRow(view, jobs, words, stop) {
  const sum = (field) => jobs.reduce((total, job) => total + job[field], 0);
  const [done, total] = [sum("finished"), sum("frames")];
  if (jobs.some(isBusy)) {
    const end = () => stop().then(() => view.directory.refresh());
    return { id: words.name, state: "running", headline: words.running(done, total), about: words.about, done, total: words.counted ? total : null, end };
  }
  const ended = ["failed", "stopped"].map((status) => jobs.find((job) => job.status === status)).find(Boolean);
  const id = `${words.name} ${ended?.status} ${done} ${total}`;
  if (!ended || view.dismissed.has(id)) return null;
  const headline = `${words.name} stopped${words.counted ? ` after ${words.counted(done, total)}` : ""}${ended.error ? `: ${ended.error}` : ""}`;
  const end = () => {
    view.dismissed.add(id);
    view.redraw();
  };
  return { id, state: ended.status, headline, about: words.again, end };
}
