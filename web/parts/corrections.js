// The ways to correct one picture or frame: only the applications that have to do with it, on all
// of it and on each box that one of them is given.

import { to } from "../core/address.js";
import { applicationName, applicationsAfter, catalog } from "../core/catalog.js";
import { named } from "../core/controls.js";
import { div, folded, h, link } from "../core/dom.js";
import { counted } from "../core/format.js";
import { isResultOf, labelsIn } from "./findings.js";
import { isSameBox, overlap, zonesOn } from "./geometry.js";
import { captionOf, thumbnail } from "./picture.js";
import { overrulers } from "./verdicts.js";

const BOXES_SHOWN_AT_FIRST = 3;

export class Corrections {
  /**
   * @param {Media} media
   * @param {number | undefined} frame
   * @param {string | undefined} input
   * @param {Finding[]} findings
   */
  constructor(media, frame, input, findings) {
    this.media = media;
    this.frame = frame;
    this.input = input;
    this.findings = findings;
    this.related = input ? applicationsAfter(input) : catalog.applications;
  }

  /** @param {Application} application @param {Rect} [box] */
  address({ application_id }, box) {
    const fields = {
      media: this.media.media_id,
      frame: this.frame,
      box: box && JSON.stringify(box),
    };
    return to("review", application_id, fields);
  }

  /** @param {Application} application @param {Rect} [box] */
  link(application, box) {
    const words = `Correct ${applicationName(application.application_id)}`;
    return link(this.address(application, box), words, "button");
  }

  /** @param {Application} application @param {Rect} [box] */
  hasResult(application, box) {
    return this.findings.some((it) => isSameBox(it.focus?.box, box) && isResultOf(it, application));
  }

  /**
   * A box that a person has moved is still corrected where the application looked, so that one thing
   * does not get two answers.
   * @param {Application} application @param {Rect} box
   */
  lookedAt(application, box) {
    const looks = this.findings.filter((it) => isResultOf(it, application));
    const boxes = looks.flatMap((it) => it.focus?.box ?? []);
    if (boxes.some((it) => isSameBox(it, box))) return box;
    const present = labelsIn(this.findings).map((label) => label.box);
    const left = boxes.filter((it) => !present.some((other) => isSameBox(it, other)));
    const nearest = left.toSorted((one, other) => overlap(other, box) - overlap(one, box));
    return nearest.find((it) => overlap(it, box) > 0) ?? box;
  }

  /** @param {Label} label */
  takersOf({ subject, box, isPoint }) {
    if (isPoint) return [];
    return this.related.filter(
      (it) => it.input_subjects.includes(subject) || this.hasResult(it, box),
    );
  }

  /** One that was shown only its zones is offered on those. */
  onWholePicture() {
    return this.related.filter((application) => {
      if (this.hasResult(application)) return true;
      const sawZones = zonesOn(application, this.media).some((zone) =>
        this.hasResult(application, zone),
      );
      return application.input_subjects.includes(this.input ?? "") && !sawZones;
    });
  }

  /**
   * Where a press on a box leads: to what was said of it, or else to the box itself.
   * @param {Label} label
   */
  addressFor(label) {
    const [taker] = this.takersOf(label);
    if (taker) return this.address(taker, this.lookedAt(taker, label.box));
    const finder = this.onWholePicture().find((it) => it.output_subjects.includes(label.subject));
    return finder && this.address(finder);
  }

  /** @param {Label} label */
  boxRow(label) {
    const links = this.takersOf(label).map((taker) => {
      const element = this.link(taker, this.lookedAt(taker, label.box));
      return named(`${element.text} on ${captionOf(label)}`, element);
    });
    const crop = thumbnail(
      { media_id: this.media.media_id, focus: { frame: this.frame, box: label.box } },
      "",
    );
    return div("crop-row", crop, div("stack", h("p", {}, captionOf(label)), div("row", links)));
  }

  render() {
    const onWhole = this.onWholePicture();
    const others = this.input ? [] : this.related.filter((it) => !onWhole.includes(it));
    const [wholeLinks, otherLinks] = [onWhole, others].map((list) =>
      list.map((it) => this.link(it)),
    );
    const handedOn = labelsIn(this.findings).filter((label) => this.takersOf(label).length);
    const rows = handedOn.map((label) => this.boxRow(label));
    const moreRows = rows.splice(BOXES_SHOWN_AT_FIRST);
    return [
      overrulers(this.media, this.findings),
      div("row", wholeLinks),
      rows,
      moreRows.length > 0 && folded(counted(moreRows.length, "more box", "more boxes"), moreRows),
      others.length > 0 && folded("Label it for an application", div("row", otherLinks)),
    ];
  }
}
