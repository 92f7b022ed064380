// Saying in one press that a part is good, or bad, or of one kind.

import { go, path } from "../core/address.js";
import { post } from "../core/api.js";
import { applicationName, catalog } from "../core/catalog.js";
import { button, toast } from "../core/controls.js";
import { div, h } from "../core/dom.js";
import { liveManifest } from "./application-types.js";
import { isResultOf } from "./findings.js";
import { thumbnail } from "./picture.js";

/**
 * Its subjects for a good and for a bad part, if its model judges parts.
 * @param {Application} application
 */
export function verdictSubjects({ model_id, output_subjects }) {
  const model = catalog.models.find((it) => it.name === model_id);
  if (!model || liveManifest(model)?.output.head !== "anomaly") return undefined;
  const subjects = model.label_subjects;
  return subjects.every((uid) => output_subjects.includes(uid)) ? subjects : undefined;
}

/**
 * An answer that all of a picture, or of its focus, is `chosen` and nothing else.
 * @param {Application} application @param {string} chosen @param {Place} place
 * @returns {Statement[]}
 */
export function onlyOneOf({ type, output_subjects }, chosen, { media, focus }) {
  if (type === "classification") return [{ subject_uid: chosen, result: "True" }];
  const box = focus?.box ?? { x0: 0, y0: 0, x1: media.image_width, y1: media.image_height };
  const boxes = type === "box_detection" && { app_data_type: "box_set", app_data: [{ box }] };
  return output_subjects.map((subject_uid) =>
    subject_uid === chosen
      ? { subject_uid, result: "True", ...boxes }
      : { subject_uid, result: "False" },
  );
}

/** @param {Application} application @param {string} chosen @param {Place} place */
export const sortAs = (application, chosen, place) =>
  post(path`/1/applications/${application.application_id}/feedback`, {
    media_id: place.media.media_id,
    focus: place.focus,
    subjects: onlyOneOf(application, chosen, place),
  });

/**
 * A row for each part that a model has judged, with a button that says the opposite.
 * @param {Media} media @param {Finding[]} findings
 */
export function overrulers(media, findings) {
  return catalog.applications.map((application) => {
    const subjects = verdictSubjects(application) ?? [];
    const isVerdict = (/** @type {Finding} */ it) =>
      subjects.includes(it.subject_uid) && it.consensus !== "False" && isResultOf(it, application);
    return findings.filter(isVerdict).map(({ subject_uid, focus = null }) => {
      const isGood = subject_uid === subjects[0];
      async function overrule() {
        await sortAs(application, subjects[isGood ? 1 : 0], { media, focus });
        toast("Saved as an example for the next training");
        go(location.hash);
      }
      const words = `${applicationName(application.application_id)}: ${isGood ? "good" : "bad"}`;
      const opposite = button(isGood ? "No, it is bad" : "No, it is good", overrule);
      return div(
        "crop-row",
        thumbnail({ media_id: media.media_id, focus }, ""),
        div("stack", h("p", {}, words), div("row", opposite)),
      );
    });
  });
}
