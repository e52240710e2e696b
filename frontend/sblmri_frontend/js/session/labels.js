// What tells two sessions on screen apart.

import { dateName, scanName, sessionName, settingName } from "../format.js";
import { options } from "../wording.js";

/** Whether both were solved from the same measurements: one is a rerun of the other, or both are of a third. */
export function shareMeasurements(scans, sessions) {
  const [first, second] = sessions.map(({ slice, contrast, set }, track) => {
    const { id, origin } = scans[track];
    return [id, origin?.rerun_of].filter(Boolean).map((scan) => JSON.stringify([scan, slice, contrast, set]));
  });
  return !second || first.some((key) => second.includes(key));
}

/** The settings in which they differ. Different measurements always go by their names, and if those are equal, dates and ids. */
export function trackLabels(scans, sessions) {
  const differing = options.solver.filter(({ name }) => sessions.some((session) => session[name] !== sessions[0][name]));
  const settings = sessions.map((session) => differing.map(({ name }) => settingName(name, session[name])).join(", "));
  if (differing.length && shareMeasurements(scans, sessions)) return settings;
  const names = sessions.map((session, track) => (scans[track].sessions.filter(({ beat_of: source }) => !source).length > 1 ? sessionName(session) : scanName(scans[track])));
  const dated = (track) => `${dateName(sessions[track].created)}, ${sessions[track].id.slice(0, 8)}`;
  return names.map((name, track) => [name, names[0] === names[1] && dated(track), settings[track]].filter(Boolean).join(" · "));
}
