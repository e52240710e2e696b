// The controls of a scan with several sessions: the slice, the montage, and the echo or set.

import { el, setAttributes, setPressed, setText, syncChildren } from "../dom.js";
import { sliceName } from "./scan.js";

export class SliceBar {
  constructor(view) {
    const { parts, scan } = view;
    this.view = view;
    parts.slice.oninput = () => view.select(scan.atSlice(parts.slice.valueAsNumber, view.sessions[0]));
    parts.previousSlice.onclick = () => view.stepSlice(-1);
    parts.nextSlice.onclick = () => view.stepSlice(1);
    parts.montageButton.onclick = () => view.toggleMontage();
    parts.kind.onchange = () => {
      view.select(scan.find(parts.kind.value));
      parts.kind.blur();
    };
  }

  draw() {
    const { parts, scan, sessions, hasSlices, montage, frames } = this.view;
    const [session] = sessions;
    if (sessions.length > 1) return;
    const [place, members] = [scan.placeOf(session), scan.sliceOf(session)];
    parts.sliceAxis.hidden = !hasSlices;
    Object.assign(parts.slice, { max: scan.slices.length - 1, value: place });
    setAttributes(parts.slice, { "aria-valuetext": sliceName(session) });
    setText(parts.sliceName, sliceName(session, frames.find((frame) => frame.session === session)?.place));
    setPressed(parts.montageButton, montage);
    parts.kind.hidden = members.length === 1;
    const label = (member) => scan.kindName(member).replace(/^./, (letter) => letter.toUpperCase());
    syncChildren(parts.kind, members, ({ id }) => id, ({ id }) => el("option", { value: id }), (option, member) => setText(option, label(member)));
    if (parts.kind.value !== session.id) parts.kind.value = session.id;
  }
}
