// The bounds that a requirement puts on an offset or a count, and whose word on its thing counts.

import { applicationName, applicationsAfter } from "../core/catalog.js";
import { choice, field, numberIn, numberInput } from "../core/controls.js";
import { div, fill, hint } from "../core/dom.js";

const MEASURING_TYPES = ["static_count", "offset_x", "offset_y"];

export class ValueFields {
  /** @param {Partial<Requirement>} saved @param {string} input */
  constructor(saved, input) {
    this.saved = saved;
    this.input = input;
    const anyNumber = { min: "", step: "any", placeholder: "Any" };
    this.least = numberInput(saved.min_value, anyNumber);
    this.most = numberInput(saved.max_value, anyNumber);
    this.reporter = choice([]);
    this.reporterField = field("As reported by", this.reporter);
    this.bounds = div(
      "stack",
      div("pair", field("Least value", this.least), field("Greatest value", this.most)),
      hint(
        "These bound each offset or count. With them, At least and At most say how many measurements there must be, and a count is one measurement.",
      ),
    );
    this.element = [this.bounds, this.reporterField];
  }

  /** Bounds are offered for a subject that an application measures. @param {string} subject */
  follow(subject) {
    const reporters = applicationsAfter(this.input).filter((it) =>
      it.output_subjects.includes(subject),
    );
    const named = subject === this.saved.subject_uid ? this.saved.application_id : null;
    /** @type {[string, string][]} */
    const options = reporters.map(({ application_id: id }) => [id, applicationName(id)]);
    const offered = choice([["", "Any application"], ...options], named);
    const chosen = offered.value;
    fill(this.reporter, [...offered.options]);
    this.reporter.value = chosen;
    this.reporterField.hidden = reporters.length < 2 && !named;
    const isMeasured = reporters.some((it) => MEASURING_TYPES.includes(it.type));
    this.bounds.hidden = !isMeasured && !this.least.value && !this.most.value;
  }

  values() {
    return {
      min_value: numberIn(this.least),
      max_value: numberIn(this.most),
      application_id: this.reporter.value || null,
    };
  }
}
