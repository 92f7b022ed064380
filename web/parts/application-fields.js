// The fields of an application's form.

import {
  applicationName,
  catalog,
  inputName,
  inputOptions,
  provideSubject,
  subjectCalled,
  subjectName,
  subjectOptions,
} from "../core/catalog.js";
import {
  button,
  checkbox,
  Chips,
  choice,
  field,
  linesIn,
  linesInput,
  numberInput,
  percentInput,
  shareIn,
  textInput,
  tick,
} from "../core/controls.js";
import { div, fill, folded } from "../core/dom.js";
import { liveManifest, TYPE_WORDS, typesFor } from "./application-types.js";
import { OwnThresholds } from "./thresholds.js";
import { ZoneFields } from "./zone-fields.js";

const USUAL_THRESHOLD = 0.4;
const USUAL_SIMILARITY = 0.55;

export class ApplicationFields {
  /** @param {Application | undefined} saved @param {Partial<Application>} start what a new one begins with @param {Model[]} models */
  constructor(saved, start, models) {
    const given = saved ?? start;
    this.saved = saved;
    this.models = models;
    this.name = textInput(given.name, { required: true, placeholder: "Find caps" });
    /** @type {[string, string][]} */
    const modelOptions = models.map(({ name }) => [name, name]);
    const usualModel = models.find(({ name }) => name === "yolox-nano")?.name;
    this.model = choice(
      [["", "None"], ...modelOptions],
      saved ? saved.model_id : (start.model_id ?? usualModel),
    );
    this.type = choice([]);
    this.inputs = new Chips(given.input_subjects ?? [], inputName);
    /** Uids, or names that have no subject yet. */
    this.outputs = new Chips(saved?.output_subjects ?? [], subjectName);
    this.outputField = div("stack");
    this.threshold = percentInput(saved?.threshold ?? USUAL_THRESHOLD);
    this.ownThresholds = new OwnThresholds(saved);
    this.active = checkbox(saved?.active ?? true);
    this.characters = textInput(saved?.characters);
    this.charactersField = field(
      "Characters",
      this.characters,
      "The only ones that can occur. With none, any.",
    );
    this.urls = linesInput(saved?.gateway_post_urls ?? []);
    this.reviews = numberInput(saved?.requested_feedback_per_hour ?? 20, { required: true });
    this.clipRate = numberInput(saved?.frames_per_second ?? 5, { step: "any", required: true });
    this.change = numberInput(saved?.change_threshold ?? 0, { max: "255", required: true });
    this.zones = new ZoneFields(saved?.zones ?? [], () => this.inputs.values);

    this.model.onchange = () => this.followModel(true);
    this.type.onchange = () => this.followType();
    this.followModel(!saved);
    this.element = this.layOut();
  }

  layOut() {
    const others = catalog.applications.filter((it) => it !== this.saved);
    const sources = [
      { group: "Whole pictures of", options: inputOptions() },
      ...others.map(({ application_id: id, output_subjects }) => ({
        group: `Each box that ${applicationName(id)} finds of`,
        options: subjectOptions(output_subjects),
      })),
    ];
    const chainHelp =
      "A camera, or what another application finds. Each such box is cut out for this one.";
    const telling = folded(
      "Webhooks",
      field(
        "Addresses",
        this.urls,
        "One to a line. Every detection is posted to them; a rule posts once for each occurrence.",
      ),
    );
    telling.open = Boolean(this.urls.value);
    return [
      div(
        "fields",
        field("Name", this.name),
        field("Model", this.model),
        field("What it does", this.type),
        field("Threshold in %", this.threshold, "A result that is less sure is left out."),
        this.charactersField,
      ),
      this.inputs.chosenFrom("Looks at", sources, chainHelp),
      this.outputField,
      tick("Running", this.active),
      this.zones.element,
      telling,
      this.ownThresholds.element,
      folded(
        "More settings",
        div(
          "fields",
          field("Reviews an hour", this.reviews, "How many doubtful results it may ask about."),
          field("Frames a second of a clip", this.clipRate, "With 0, every frame is analysed."),
          field(
            "Least change",
            this.change,
            "A frame that differs by less, of 255, reuses the last result.",
          ),
        ),
      ),
    ];
  }

  chosenModel() {
    return this.models.find(({ name }) => name === this.model.value);
  }

  /** A reader of text and an embedding have no labels worth a subject. */
  labels() {
    const model = this.chosenModel();
    const hasLabels = model && !["ocr", "nearest_example"].includes(this.type.value);
    const labels = (hasLabels && liveManifest(model)?.labels) || [];
    return labels.map((label) => subjectCalled(label)?.subject_uid ?? label);
  }

  /** @param {boolean} isNewModel */
  followModel(isNewModel) {
    const types = typesFor(this.chosenModel());
    const wanted =
      isNewModel && !this.saved ? types[0] : this.type.value || (this.saved?.type ?? "");
    fill(this.type, [...choice(types.map((type) => [type, TYPE_WORDS[type]])).options]);
    this.type.value = types.includes(wanted) ? wanted : types[0];
    const labels = this.labels();
    // A retrained model keeps the choice among its labels.
    const isStillKnown =
      this.outputs.values.length > 0 && this.outputs.values.every((uid) => labels.includes(uid));
    if (isNewModel && this.model.value && !(this.saved && isStillKnown)) this.outputs.set(labels);
    fill(
      this.outputField,
      this.outputs.typedWith("Finds", labels.map(subjectName), "Press one to remove it."),
      labels.length > 1 &&
        div(
          "row",
          button("All the model's labels", () => this.outputs.set(labels), "quiet"),
          button("None", () => this.outputs.set([]), "quiet"),
        ),
    );
    this.followType();
  }

  followType() {
    this.charactersField.hidden = this.type.value !== "ocr";
    if (this.saved) return;
    const usual = this.type.value === "nearest_example" ? USUAL_SIMILARITY : USUAL_THRESHOLD;
    this.threshold.value = percentInput(usual).value;
  }

  /** Subjects that are typed in are created. */
  async outputSubjects() {
    const uids = [];
    for (const value of this.outputs.values) uids.push(await provideSubject(value));
    return uids;
  }

  async values() {
    const labels = this.labels();
    // The daemon makes a subject for each label by itself, and removes those again with the application.
    const takesAll =
      !this.saved && labels.length > 0 && labels.join("\n") === this.outputs.values.join("\n");
    const outputs = takesAll ? undefined : await this.outputSubjects();
    const threshold = shareIn(this.threshold);
    return {
      name: this.name.value.trim(),
      model_id: this.model.value || null,
      type: this.type.value,
      input_subjects: this.inputs.values,
      output_subjects: outputs,
      threshold,
      detection_thresholds: this.ownThresholds.values(outputs ?? [], threshold),
      active: this.active.checked,
      characters: this.characters.value,
      gateway_post_urls: linesIn(this.urls),
      zones: this.zones.values(),
      requested_feedback_per_hour: this.reviews.valueAsNumber,
      frames_per_second: this.clipRate.valueAsNumber,
      change_threshold: this.change.valueAsNumber,
    };
  }
}
