// A picture with boxes and rules on it.

import { path } from "../core/address.js";
import { blob, Refusal } from "../core/api.js";
import { subjectName } from "../core/catalog.js";
import { div, fill, h, messageOf, whenSeen, worded } from "../core/dom.js";
import { percent } from "../core/format.js";
import { arrange } from "./captions.js";
import { labelsIn } from "./findings.js";
import { largestFirst } from "./geometry.js";
import { anchorOf, drawShapes } from "./shapes.js";

/** A narrower picture's captions have only names. */
const ROOMY = 420;

/**
 * The same subject has the same colour everywhere.
 * @template {HTMLElement} T
 * @param {T} element
 * @param {string} subject
 */
export function tint(element, subject) {
  const hue = [...subject].reduce((sum, letter) => (sum * 31 + letter.charCodeAt(0)) % 360, 7);
  element.style.setProperty("--tint", `hsl(${hue} 90% 74%)`);
  return element;
}

/** @param {Label} label @param {boolean} isRoomy */
export function captionOf({ subject, text, probability, notes = [] }, isRoomy = true) {
  const parts = [{ text: text ?? subjectName(subject), probability }, ...notes];
  /** @param {Words} words */
  const written = ({ text, probability }) =>
    probability && isRoomy ? `${text} ${percent(probability)}` : text;
  return parts.map(written).join(" · ");
}

export class Picture {
  /** @param {string} description for those who cannot see it */
  constructor(description) {
    this.description = description;
    /** @type {Dimensions} */
    this.size = { image_width: 16, image_height: 9 };
    this.aspect = 16 / 9;
    /** @type {Label[]} */
    this.labels = [];
    /** @type {Shape[]} */
    this.shapes = [];
    /** Only the picture that was asked for last is shown. */
    this.lastAsked = 0;
    /** @type {(label: Label) => void} */
    this.onBoxPress = () => {};
    this.surface = div("surface");
    this.shapeLayer = div("layer");
    this.boxLayer = div("layer");
    this.captionLayer = div("layer captions");
    this.element = div("picture", this.surface, this.shapeLayer, this.boxLayer, this.captionLayer);
    this.stage = div("stage", this.element);
    this.setAspect(this.aspect);
    new ResizeObserver(() => this.drawCaptions()).observe(this.element);
  }

  /** @param {Dimensions} size what boxes count in */
  setSize(size) {
    this.size = size;
    this.setAspect(size.image_width / size.image_height);
  }

  /** @param {number} aspect */
  setAspect(aspect) {
    this.aspect = aspect;
    this.element.style.setProperty("--aspect", String(aspect));
    this.setShapes(this.shapes);
  }

  /**
   * The picture and its labels change together, once it can be drawn.
   * @param {Blob | Promise<Blob>} file @param {Label[]} [labels] the present ones unless given
   * @param {Dimensions} [size] the present one unless given
   */
  async show(file, labels, size) {
    const asked = ++this.lastAsked;
    const image = h("img", { alt: this.description, draggable: false });
    image.src = URL.createObjectURL(await file);
    await image.decode().finally(() => URL.revokeObjectURL(image.src));
    if (asked !== this.lastAsked) return;
    fill(this.surface, image);
    this.size = size ?? this.size;
    // Where the camera's pixels are not square, only the picture itself has the true shape.
    const aspect = image.naturalWidth / image.naturalHeight;
    if (aspect !== this.aspect) this.setAspect(aspect);
    if (labels) this.setLabels(labels);
  }

  /** @param {Preview} preview */
  showPreview(preview, labels = labelsIn(preview.detections)) {
    return this.show(jpegOf(preview), labels, preview);
  }

  /**
   * A failure is written in the picture's place.
   * @param {Media} media
   * @param {number} [frame]
   * @param {Label[]} [labels]
   */
  async showMedia(media, frame, labels, side = 1334) {
    const view = frame === undefined ? `resized/${side}` : `frames/${frame}`;
    try {
      await this.show(blob(path`/1/media/${media.media_id}/` + view), labels, media);
      return true;
    } catch (error) {
      const isAbsent = error instanceof Refusal && error.message.startsWith("the bytes of media");
      this.say(isAbsent ? "Its file is not here." : messageOf(error));
      return false;
    }
  }

  /** @param {string} message in place of a picture */
  say(message) {
    fill(this.surface, h("p", {}, h("span", {}, worded(message))));
  }

  /** @param {Label[]} labels */
  setLabels(labels) {
    this.labels = labels;
    const outlines = labels.toSorted(largestFirst).map((label) => this.outline(label));
    fill(this.boxLayer, outlines);
    this.drawCaptions();
  }

  /** @param {Label} label */
  outline(label) {
    const element = tint(div(label.isDoubtful ? "box doubtful" : "box"), label.subject);
    element.classList.toggle("point", Boolean(label.isPoint));
    element.title = captionOf(label);
    element.onclick = () => this.onBoxPress(label);
    return this.place(element, label.box);
  }

  /** Dims all but this box. @param {Rect} box */
  highlight(box) {
    this.element.append(div("layer spotlight", this.place(div("region"), box)));
  }

  /** @param {HTMLElement} element @param {Rect} box */
  place(element, box) {
    const { x0, y0, x1, y1 } = this.fractionsOf(box);
    element.style.inset = [y0, 1 - x1, 1 - y1, x0].map((share) => `${share * 100}%`).join(" ");
    return element;
  }

  /** @param {Rect} box @returns {Rect} */
  fractionsOf({ x0, y0, x1, y1 }) {
    const { image_width: width, image_height: height } = this.size;
    return { x0: x0 / width, y0: y0 / height, x1: x1 / width, y1: y1 / height };
  }

  /**
   * Where a pointer is, in fractions of the picture.
   * @param {PointerEvent} event
   * @returns {Point}
   */
  locate({ clientX, clientY }) {
    const { x, y, width, height } = this.element.getBoundingClientRect();
    return { x: (clientX - x) / width, y: (clientY - y) / height };
  }

  /** @param {Shape[]} shapes */
  setShapes(shapes) {
    this.shapes = shapes;
    fill(this.shapeLayer, shapes.length > 0 && drawShapes(shapes, this.aspect));
    this.drawCaptions();
  }

  drawCaptions() {
    const { clientWidth: width, clientHeight: height } = this.element;
    const onScreen = (/** @type {Rect} */ { x0, y0, x1, y1 }) => ({
      x0: x0 * width,
      y0: y0 * height,
      x1: x1 * width,
      y1: y1 * height,
    });
    const wanted = [];
    for (const shape of this.shapes) {
      if (!shape.caption) continue;
      const element = div(`caption rule ${shape.tone}`, shape.caption);
      wanted.push({ element, text: shape.caption, box: onScreen(anchorOf(shape)) });
    }
    for (const label of this.labels) {
      const text = captionOf(label, width >= ROOMY);
      const element = tint(div("caption", text), label.subject);
      wanted.push({ element, text, box: onScreen(this.fractionsOf(label.box)) });
    }
    const places = arrange(wanted, width, height);
    const placed = wanted.map(({ element }, index) => {
      const place = places[index];
      if (!place) return null;
      element.style.translate = `${place.x0}px ${place.y0}px`;
      element.style.width = `${place.x1 - place.x0}px`;
      return element;
    });
    fill(this.captionLayer, placed);
  }
}

/** @param {Preview} preview */
export function jpegOf({ jpeg }) {
  const text = atob(jpeg);
  const bytes = new Uint8Array(text.length);
  for (let place = 0; place < text.length; place++) bytes[place] = text.charCodeAt(place);
  return new Blob([bytes], { type: "image/jpeg" });
}

/**
 * Fetched once it comes into view, since each costs the gateway a picture to decode.
 * @param {Crop} crop
 * @param {string} description
 */
export function thumbnail({ media_id, focus }, description) {
  const holder = div("thumbnail");
  async function load() {
    const address = path`/1/media/${media_id}/thumbnail?focus=${focus ? JSON.stringify(focus) : ""}`;
    const image = h("img", { alt: description, src: URL.createObjectURL(await blob(address)) });
    image.onload = () => URL.revokeObjectURL(image.src);
    fill(holder, image);
  }
  whenSeen(holder, () => load().catch(() => fill(holder, "Gone")));
  return holder;
}
