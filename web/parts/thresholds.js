// The thresholds that single subjects have, apart from their application's.

import { subjectName, subjectOptions } from "../core/catalog.js";
import { button, choice, field, named, percentInput, shareIn } from "../core/controls.js";
import { div, folded } from "../core/dom.js";

export class OwnThresholds {
  /** @param {Application | undefined} application none while it is being created */
  constructor(application) {
    /** @type {Map<string, HTMLInputElement>} */
    this.inputs = new Map();
    this.list = div("stack");
    if (!application) return;
    const { threshold, detection_thresholds, output_subjects } = application;
    for (const [uid, own] of Object.entries(detection_thresholds)) {
      if (own !== threshold) this.add(uid, own);
    }
    this.subject = choice(subjectOptions(output_subjects));
    const { subject } = this;
    const adder = button(
      "Give it its own",
      () => subject.value && this.add(subject.value, threshold).focus(),
    );
    this.element = folded(
      "Thresholds of single things",
      this.list,
      div("row", field("Thing", subject), adder),
    );
    this.element.open = this.inputs.size > 0;
  }

  /** @param {string} uid @param {number} share */
  add(uid, share) {
    const known = this.inputs.get(uid);
    if (known) return known;
    const input = percentInput(share);
    const drop = () => {
      this.inputs.delete(uid);
      row.remove();
      this.subject?.focus();
    };
    const remover = named(
      `Remove the threshold of ${subjectName(uid)}`,
      button("Remove", drop, "quiet"),
    );
    const row = div("row", field(`${subjectName(uid)}, in %`, input), remover);
    this.inputs.set(uid, input);
    this.list.append(row);
    return input;
  }

  /**
   * One for every output, as the daemon lists them.
   * @param {string[]} outputs
   * @param {number} usual
   */
  values(outputs, usual) {
    const thresholdOf = (/** @type {string} */ uid) => {
      const input = this.inputs.get(uid);
      return input ? shareIn(input) : usual;
    };
    return Object.fromEntries(outputs.toSorted().map((uid) => [uid, thresholdOf(uid)]));
  }
}
