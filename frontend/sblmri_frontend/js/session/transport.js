// Play, step, scrub and follow the newest frame.

import { el, setPressed, setText, syncChildren } from "../dom.js";
import { secondsName, significant, whole } from "../format.js";

const RATES = [2, 5, 10, 20, 30, 60];

export const togglePlay = (playback) => (playback.mode === "paused" ? playback.play() : playback.goTo(playback.index));

export class Transport {
  constructor(view) {
    const { parts, playback } = view;
    this.view = view;
    parts.pause.onclick = () => playback.goTo(playback.index);
    parts.cine.onclick = () => (playback.mode === "cine" ? playback.goTo(playback.index) : playback.play());
    parts.previous.onclick = () => playback.step(-1);
    parts.next.onclick = () => playback.step(1);
    parts.follow.onclick = () => playback.follow();
    parts.scrubber.oninput = () => playback.goTo(parts.scrubber.valueAsNumber);
    parts.seconds.onclick = () => view.toggleSeconds();
    parts.rate.onchange = () => {
      playback.rate = Number(parts.rate.value);
      // The arrows should now step through the frames, and not through the rates.
      parts.rate.blur();
    };
  }

  draw() {
    const { parts, playback, index, tracks, hasTimes, seconds } = this.view;
    const rates = [...new Set([...RATES, this.view.ownRate, playback.rate])].sort((a, b) => a - b);
    syncChildren(parts.rate, rates, (rate) => rate, (rate) => el("option", { value: rate }, `${significant(rate, 3)} /s`), () => {});
    if (parts.rate.value !== `${playback.rate}`) parts.rate.value = playback.rate;
    parts.seconds.hidden = !hasTimes;
    setPressed(parts.seconds, seconds);
    setText(parts.seconds, secondsName(tracks[0].secondsAt(index)));
    for (const [name, mode] of [["pause", "paused"], ["cine", "cine"], ["follow", "live"]]) {
      setPressed(parts[name], playback.mode === mode);
    }
    Object.assign(parts.scrubber, { max: Math.max(playback.latest, 0), value: playback.index, disabled: playback.latest < 0 });
    setText(parts.position, index >= 0 && playback.latest >= 0 ? `${whole(index)} / ${whole(playback.latest)}` : "– / –");
  }
}
