// Playing a clip with its boxes. Where the browser cannot play it, the gateway decodes single
// frames.

import { path } from "../core/address.js";
import { blob, get } from "../core/api.js";
import { ruleName, subjectName } from "../core/catalog.js";
import { button } from "../core/controls.js";
import { div, fill, h, hint } from "../core/dom.js";
import { icon } from "../core/icons.js";
import { pause } from "../core/refresh.js";
import { labelsIn } from "./findings.js";
import { tint } from "./picture.js";

/** @typedef {Awaited<ReturnType<typeof import("./findings.js").loadMedia>>} Known */

/** The whole file is fetched first, since a video's own requests could not carry the sign-in. */
const LARGEST_PLAYED = 300e6;
const USUAL_ANALYSED_PER_SECOND = 5;
const ROUNDING_SECONDS = 0.002;
const MOST_TRACKS = 8;

/** @param {number} seconds */
const clock = (seconds) =>
  `${Math.floor(seconds / 60)}:${(seconds % 60).toFixed(1).padStart(4, "0")}`;

export class Player {
  /**
   * @param {import("./picture.js").Picture} picture @param {Known} known @param {Occurrence[]} occurrences
   * @param {AbortSignal} signal
   * @param {(frame: number, analysed: number | undefined) => void} onRest called when it stands at a frame
   */
  constructor(picture, known, occurrences, signal, onRest) {
    this.picture = picture;
    this.known = known;
    this.signal = signal;
    this.onRest = onRest;
    this.length = known.media.num_frames ?? 1;
    this.fps = known.media.fps ?? 25;
    this.occurrences = occurrences;
    this.frame = 0;
    /** Of each frame from the first. They are even until the gateway has told the true ones. */
    this.times = Array.from({ length: this.length }, (_, frame) => frame / this.fps);
    this.step = this.usualStep();
    /** Of the first frame, on the video's own clock. */
    this.startTime = 0;
    this.isPlaying = false;
    this.isFetching = false;
    this.restTimer = 0;
    /**
     * Set once the browser has shown that it can play the file.
     * @type {HTMLVideoElement | undefined}
     */
    this.video = undefined;

    this.playButton = button("", () => this.setPlaying(!this.isPlaying), "primary play");
    this.slider = h("input", {
      type: "range",
      min: "0",
      max: String(this.length - 1),
      ariaLabel: "Frame",
    });
    this.slider.oninput = () => this.goTo(this.slider.valueAsNumber);
    this.position = h("span", { className: "position" });
    this.note = div("");
    this.timeline = div("timeline");
    this.showTimeline();
    this.element = div("card player", this.timeline, this.note);
    this.showPlayButton();
  }

  /** Only some frames are analysed. Each one's boxes stand for so many seconds around it. */
  usualStep() {
    const times = this.known.frames.map((frame) => this.timeOf(frame));
    const gaps = times.slice(1).map((time, place) => time - times[place]);
    const middleGap = gaps.sort((one, other) => one - other)[gaps.length >> 1];
    return Math.min(middleGap ?? 1 / USUAL_ANALYSED_PER_SECOND, 1);
  }

  showTimeline() {
    const row = div("row", this.playButton, this.position);
    fill(this.timeline, row, this.slider, this.tracks(this.occurrences));
  }

  /** Returns whether each frame has its true time. */
  async loadTimes() {
    const { seconds } = await get(path`/1/media/${this.known.media.media_id}/frameTimes`);
    if (seconds.length !== this.length) return false;
    const isEven = this.times.every(
      (it, frame) => Math.abs(it - seconds[frame]) < ROUNDING_SECONDS,
    );
    this.times = seconds;
    if (isEven) return true;
    this.step = this.usualStep();
    this.showTimeline();
    this.standAt(this.frame);
    return true;
  }

  /** @param {number} frame */
  async start(frame) {
    this.goTo(frame);
    try {
      // Without each frame's time, boxes could be drawn on other frames.
      if (await this.loadTimes()) this.video = await this.openVideo();
    } catch {
      // The file is not to be had, which the picture's place says already.
      return;
    }
    if (this.signal.aborted) return;
    if (!this.video)
      return fill(
        this.note,
        hint("This browser cannot play this clip, so it is shown frame by frame."),
      );
    const { video } = this;
    // A frame that is still on its way must not replace the video.
    this.picture.lastAsked++;
    fill(this.picture.surface, video);
    video.onended = () => this.setPlaying(false);
    video.onerror = () => this.giveUpVideo();
    /** @type {VideoFrameRequestCallback} */
    const follow = (_, { mediaTime }) => {
      const shown = this.frameAt(mediaTime - this.startTime);
      this.picture.setLabels(this.labelsAt(shown));
      if (this.isPlaying) this.standAt(shown);
      video.requestVideoFrameCallback(follow);
    };
    video.requestVideoFrameCallback(follow);
    this.seek();
    if (this.isPlaying) this.setPlaying(true);
  }

  /** @returns {Promise<HTMLVideoElement | undefined>} */
  async openVideo() {
    const { media_id, size } = this.known.media;
    const video = h("video", { muted: true, playsInline: true, ariaLabel: "The clip" });
    if (size > LARGEST_PLAYED || !video.requestVideoFrameCallback) return undefined;
    video.src = URL.createObjectURL(await blob(path`/1/media/${media_id}/file`, this.signal));
    this.signal.addEventListener("abort", () => URL.revokeObjectURL(video.src));
    /** @type {Promise<number | undefined>} */
    const opening = new Promise((resolve) => {
      video.requestVideoFrameCallback((_, { mediaTime }) => resolve(mediaTime));
      video.onerror = () => resolve(undefined);
      // With a codec that it lacks, a browser plays only the sound.
      video.onloadeddata = () => video.videoWidth || resolve(undefined);
    });
    const startTime = await opening;
    if (startTime === undefined) return undefined;
    this.startTime = startTime;
    return video;
  }

  /** Some frames last longer than others, if the rate varies. @param {number} frame */
  timeOf(frame) {
    return this.times[frame] ?? (this.times.at(-1) ?? 0) + 1 / this.fps;
  }

  /** @param {number} seconds */
  frameAt(seconds) {
    return Math.max(
      this.times.findLastIndex((time) => time <= seconds + ROUNDING_SECONDS),
      0,
    );
  }

  giveUpVideo() {
    this.video = undefined;
    fill(
      this.note,
      hint("This browser cannot play all of this clip, so it is shown frame by frame."),
    );
    this.goTo(this.frame);
  }

  /** The analysed frame that is nearest, if it is near enough. @param {number} frame */
  analysedNear(frame) {
    const { frames } = this.known;
    const after = frames.findIndex((other) => other >= frame);
    const neighbours =
      after < 0 ? frames.slice(-1) : frames.slice(Math.max(after - 1, 0), after + 1);
    const away = (/** @type {number} */ other) => Math.abs(this.timeOf(other) - this.timeOf(frame));
    const [nearest] = neighbours.sort((one, other) => away(one) - away(other));
    if (nearest === undefined) return undefined;
    return away(nearest) <= this.step / 2 + ROUNDING_SECONDS ? nearest : undefined;
  }

  /** @param {number} frame */
  labelsAt(frame) {
    const analysed = this.analysedNear(frame);
    return analysed === undefined ? [] : labelsIn(this.known.at(analysed));
  }

  /** @param {number} frame */
  goTo(frame) {
    this.standAt(Math.min(frame, this.length - 1));
    this.setPlaying(false);
    this.seek();
  }

  /** @param {number} frame */
  standAt(frame) {
    this.frame = frame;
    this.slider.valueAsNumber = frame;
    this.slider.ariaValueText = `Frame ${frame}`;
    fill(this.position, `${clock(this.timeOf(frame))} · frame ${frame}`);
  }

  seek() {
    // The middle of the frame, so that rounding cannot give the one before.
    if (this.video)
      this.video.currentTime =
        this.startTime + (this.timeOf(this.frame) + this.timeOf(this.frame + 1)) / 2;
    else this.fetchFrames();
  }

  /** One at a time, and then the one that the slider has reached meanwhile. */
  async fetchFrames() {
    if (this.isFetching) return;
    this.isFetching = true;
    for (let shown = -1; shown !== this.frame && !this.video && !this.signal.aborted;) {
      shown = this.frame;
      await this.picture.showMedia(this.known.media, shown, this.labelsAt(shown));
    }
    this.isFetching = false;
  }

  /** @param {boolean} isPlaying */
  setPlaying(isPlaying) {
    this.isPlaying = isPlaying;
    this.showPlayButton();
    clearTimeout(this.restTimer);
    if (!isPlaying) {
      this.video?.pause();
      const rest = () =>
        this.signal.aborted || this.onRest(this.frame, this.analysedNear(this.frame));
      this.restTimer = setTimeout(rest, 150);
      return;
    }
    if (this.frame >= this.length - 1) {
      this.standAt(0);
      this.seek();
    }
    // A pause that comes at once rejects the play.
    if (this.video) this.video.play().catch(() => {});
    else this.stepThrough();
  }

  /** Keeps to the clip's own time, and so skips frames if the gateway is slow. */
  async stepThrough() {
    const [first, began] = [this.frame, performance.now()];
    for (
      let frame = first;
      this.isPlaying && this.frame === frame && !this.video && !this.signal.aborted;
    ) {
      if (frame >= this.length - 1) return this.setPlaying(false);
      const due = this.frameAt(this.timeOf(first) + (performance.now() - began) / 1000);
      frame = Math.min(this.analysedNear(due) ?? due, this.length - 1);
      this.standAt(frame);
      await Promise.all([this.fetchFrames(), pause(this.step, this.signal)]);
    }
  }

  showPlayButton() {
    fill(this.playButton, icon(this.isPlaying ? "pause" : "play"));
    this.playButton.ariaLabel = this.isPlaying ? "Pause" : "Play";
  }

  /**
   * A row for each thing that was found, and for each rule that it set off.
   * @param {Occurrence[]} occurrences
   */
  tracks(occurrences) {
    /** @type {Map<string, { f0: number, f1: number }[]>} */
    const rows = new Map();
    for (const { subject_uid, app_data_type, app_data } of this.known.at(undefined)) {
      if (app_data_type !== "segment_list") continue;
      rows.set(subject_uid, [
        ...(rows.get(subject_uid) ?? []),
        .../** @type {Segment[]} */ (app_data).map((it) => it.segment),
      ]);
    }
    const covered = (/** @type {{ f0: number, f1: number }[]} */ spans) =>
      spans.reduce((sum, { f0, f1 }) => sum + f1 - f0, 0);
    const longest = [...rows]
      .sort(([, one], [, other]) => covered(other) - covered(one))
      .slice(0, MOST_TRACKS);
    const ruleIds = [...new Set(occurrences.map((occurrence) => occurrence.rule_id))];
    const spansOf = (/** @type {string} */ id) =>
      occurrences
        .filter((it) => it.rule_id === id)
        .map(({ frame, started_at, ended_at }) => ({
          f0: frame ?? 0,
          f1: this.frameAt(this.timeOf(frame ?? 0) + (ended_at ?? started_at) - started_at),
        }));
    return [
      longest.map(([uid, spans]) => this.track(subjectName(uid), uid, spans)),
      ruleIds.map((id) => this.track(ruleName(id), id, spansOf(id))),
    ];
  }

  /** @param {string} name @param {string} colourOf @param {{ f0: number, f1: number }[]} spans */
  track(name, colourOf, spans) {
    const segments = spans.map(({ f0, f1 }) => {
      const segment = tint(
        button("", () => this.goTo(f0), "segment"),
        colourOf,
      );
      segment.title = f1 > f0 ? `${name}, frames ${f0} to ${f1}` : `${name}, frame ${f0}`;
      segment.style.left = `${(100 * f0) / this.length}%`;
      segment.style.width = `${(100 * (Math.min(f1 + 1, this.length) - f0)) / this.length}%`;
      return segment;
    });
    return [h("span", { className: "name" }, name), div("track", segments)];
  }
}
