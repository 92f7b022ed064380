// The bounds that a requirement puts on an offset or a count.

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
    this.measurer = choice([]);
    this.measurerField = field("As measured by", this.measurer);
    this.element = div(
      "stack",
      div("pair", field("Least value", this.least), field("Greatest value", this.most)),
      hint(
        "These bound each offset or count. With them, At least and At most say how many measurements there must be, and a count is one measurement.",
      ),
      this.measurerField,
    );
  }

  /** They are offered for a subject that an application measures. @param {string} subject */
  follow(subject) {
    const ids = applicationsAfter(this.input)
      .filter((it) => MEASURING_TYPES.includes(it.type) && it.output_subjects.includes(subject))
      .map((it) => it.application_id);
    const named = subject === this.saved.subject_uid ? this.saved.application_id : null;
    const offered = choice(
      ids.map((id) => [id, applicationName(id)]),
      named,
    );
    const chosen = offered.value;
    fill(this.measurer, [...offered.options]);
    this.measurer.value = chosen;
    this.measurerField.hidden = ids.length < 2 && !named;
    this.element.hidden = !ids.length && !this.areSet();
  }

  areSet() {
    return Boolean(this.least.value || this.most.value);
  }

  values() {
    const isNamed = this.areSet() && !this.measurerField.hidden;
    return {
      min_value: numberIn(this.least),
      max_value: numberIn(this.most),
      application_id: isNamed ? this.measurer.value : null,
    };
  }
}
