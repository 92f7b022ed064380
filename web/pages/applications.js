// The whole chain as a diagram, and each application in a row.

import { to } from "../core/address.js";
import { applicationName, catalog, inputName, subjectName } from "../core/catalog.js";
import { badge, card, empty, link, table } from "../core/dom.js";
import { listed } from "../core/format.js";
import { icon } from "../core/icons.js";
import { TYPE_WORDS } from "../parts/application-types.js";
import { diagram } from "../parts/diagram.js";

/** @param {Application} application */
function row({ application_id: id, type, model_id, input_subjects, output_subjects, active }) {
  return [
    link(to("application", id), applicationName(id)),
    TYPE_WORDS[type] ?? type,
    model_id ? link(to("model", model_id), model_id) : "None",
    listed(input_subjects.map(inputName)) || "Nothing",
    listed(output_subjects.map(subjectName)) || "Nothing",
    active ? badge("Running", "good") : badge("Paused"),
  ];
}

/** @param {Visit} visit @returns {Promise<Page>} */
export async function applications({ isAdmin }) {
  const headings = ["Name", "What it does", "Model", "Looks at", "Finds", "State"];
  const list = catalog.applications.length
    ? table(headings, catalog.applications.map(row))
    : empty("There is no application", "An application runs a model on a camera's pictures.");
  return {
    title: "Applications",
    actions:
      isAdmin && link(to("application"), [icon("plus"), "New application"], "button primary"),
    content: [card("From camera to rule", diagram(isAdmin)), card("All applications", list)],
  };
}
