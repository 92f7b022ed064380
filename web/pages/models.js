// All models, and uploading one.

import { go, to } from "../core/address.js";
import { all, Refusal, upload } from "../core/api.js";
import { applicationName, catalog } from "../core/catalog.js";
import { choice, field, form, suggest, textInput, toast } from "../core/controls.js";
import { badge, card, div, fill, folded, h, hint, link, table } from "../core/dom.js";
import { counted, listed } from "../core/format.js";
import { liveManifest, TYPE_WORDS, typesFor } from "../parts/application-types.js";
import { uploadProgress } from "../parts/files.js";

/**
 * What a file may leave open: the field, its words, and its values or an example.
 * @type {[string, string, string[] | string][]}
 */
const OPTIONS = [
  ["color", "Colour order", ["rgb", "bgr", "gray"]],
  ["scale", "Scale", "1/255"],
  ["mean", "Mean", "0.485, 0.456, 0.406"],
  ["std", "Standard deviation", "0.229, 0.224, 0.225"],
  ["width", "Input width", "640"],
  ["height", "Input height", "640"],
  ["layout", "Layout", ["nchw", "nhwc"]],
  ["resize", "Resizing", ["letterbox", "pad", "stretch", "crop"]],
  ["head", "Head", "yolov8"],
  ["activation", "Activation", ["none", "softmax", "sigmoid"]],
  ["first_class", "Number of the first class", ["0", "1"]],
  ["anomaly_threshold", "Highest score of a good part", "0.5"],
];

/** @param {Visit} visit @returns {Promise<Page>} */
export async function models({ fields, signal, isAdmin, isTenant }) {
  /** @type {Model[]} */
  const known = await all("/1/models");
  /** @param {Model} model */
  function row(model) {
    const users = catalog.applications.filter((it) => it.model_id === model.name);
    const labels = liveManifest(model)?.labels.length ?? 0;
    return [
      link(to("model", model.name), model.name),
      TYPE_WORDS[typesFor(model)[0]] + (labels > 1 ? `, ${counted(labels, "label")}` : ""),
      [
        isTenant ? model.versions.at(-1)?.version : model.live,
        model.shadow && [" ", badge(`${model.shadow} in shadow`)],
      ],
      listed(users.map((it) => applicationName(it.application_id))) || "Nothing",
    ];
  }
  const list = table(
    ["Name", "What it does", isTenant ? "Newest version" : "Live version", "Used by"],
    known.map(row),
  );
  return {
    title: "Models",
    content: [
      isAdmin && card("Upload a model", uploader(known, fields.name, signal)),
      card("All models", list),
    ],
  };
}

/** @param {Model[]} known @param {string | undefined} givenName @param {AbortSignal} signal */
function uploader(known, givenName, signal) {
  const files = h("input", { type: "file", multiple: true, required: true });
  const labels = h("input", { type: "file" });
  const name = textInput(givenName, { placeholder: "The file's name" });
  const controls = OPTIONS.map(([, , values]) =>
    Array.isArray(values)
      ? choice([
          ["", "As the file says"],
          ...values.map((value) => /** @type {[string, string]} */ ([value, value])),
        ])
      : textInput("", { placeholder: `Such as ${values}` }),
  );
  const optionFields = OPTIONS.map(([, words], place) => field(words, controls[place]));
  const options = folded(
    "How the model is read",
    hint(
      "camgate knows the usual exporters. Where a file leaves something open, it says which of these to fill in.",
    ),
    div("fields", optionFields),
  );
  const progress = div("stack");

  async function send() {
    const body = new FormData();
    if (name.value.trim()) body.append("name", name.value.trim().replace(/\s+/g, "_"));
    for (const [place, [key]] of OPTIONS.entries()) {
      if (controls[place].value.trim()) body.append(key, controls[place].value.trim());
    }
    if (labels.files?.[0]) body.append("labels", labels.files[0]);
    for (const file of files.files ?? []) body.append("file", file);
    try {
      const added = await upload(
        "/1/models",
        body,
        uploadProgress(progress, "Giving it a trial run…"),
      );
      const news = `Version ${added.version} of ${added.name} is added.`;
      toast(added.advice ? `${news} ${added.advice}` : news, added.advice ? "warning" : "");
      if (!signal.aborted) go(to("model", added.name, { version: added.version }));
    } catch (error) {
      if (error instanceof Refusal && /--(?!labels)/.test(error.message)) options.open = true;
      throw error;
    } finally {
      fill(progress);
    }
  }
  return form("Upload", send, [
    div(
      "fields",
      field(
        "Model file",
        files,
        "ONNX, with its `.data` file if it has one, or a `.zip` or `.tar.gz`.",
      ),
      field("Labels file", labels, "One to a line, or a `data.yaml`. Most exports need none."),
      field("Name", name, "The name of a model that is here adds a version to it."),
    ),
    suggest(
      name,
      known.map((model) => model.name),
    ),
    options,
    progress,
  ]);
}
