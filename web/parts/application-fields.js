// The fields of an application's form.

import {
  applicationName,
  catalog,
  inputName,
  inputOptions,
  inputs,
  provideSubject,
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
import { EdgeFields } from "./edge-fields.js";
import { OwnThresholds } from "./thresholds.js";
import { ZoneFields } from "./zone-fields.js";

const USUAL_THRESHOLD = 0.4;
const USUAL_SIMILARITY = 0.55;

export class ApplicationFields {
  /**
   * @param {Application | undefined} saved
   * @param {Partial<Application>} start what a new one begins with
   * @param {Model[]} models
   */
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
    /** @type {Map<string, string>} */
    this.labelNames = new Map();
    /** Uids, or names that have no subject yet. */
    this.outputs = new Chips([], (uid) => this.labelNames.get(uid) ?? subjectName(uid));
    this.outputField = div("stack");
    this.threshold = percentInput(saved?.threshold ?? USUAL_THRESHOLD);
    this.thresholdField = field(
      "Threshold in %",
      this.threshold,
      "A result that is less sure is left out.",
    );
    this.ownThresholds = new OwnThresholds(saved);
    this.active = checkbox(saved?.active ?? true);
    this.characters = textInput(saved?.characters);
    this.charactersField = field(
      "Characters",
      this.characters,
      "The only ones that can occur. With none, any.",
    );
    this.edge = new EdgeFields(saved?.reference_edge);
    this.urls = linesInput(saved?.gateway_post_urls ?? []);
    this.reviews = numberInput(saved?.requested_feedback_per_hour ?? 20, { required: true });
    this.clipRate = numberInput(saved?.frames_per_second ?? 5, { step: "any", required: true });
    this.change = numberInput(saved?.change_threshold ?? 0, { max: "255", required: true });
    this.zones = new ZoneFields(saved, () => this.inputs.values);

    this.model.onchange = () => this.followModel();
    this.type.onchange = () => this.followType();
    this.followModel();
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
        this.thresholdField,
        this.charactersField,
        this.edge.element,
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

  /**
   * The model's labels by their subjects, without any that it looks at itself. A reader of text and an
   * embedding have none.
   * @returns {Map<string, string>}
   */
  labels() {
    const model = this.chosenModel();
    if (!model || ["ocr", "nearest_example"].includes(this.type.value)) return new Map();
    const names = liveManifest(model)?.labels ?? [];
    const labels = new Map(model.label_subjects.map((uid, place) => [uid, names[place]]));
    for (const uid of [...inputs(), ...this.inputs.values]) labels.delete(uid);
    return labels;
  }

  followModel() {
    const isAsSaved = this.saved && this.model.value === (this.saved.model_id ?? "");
    const model = this.chosenModel();
    const types = typesFor(model);
    // A model that judges parts has its own, and a higher one would leave parts with no verdict.
    const isOwn = Boolean(model && liveManifest(model)?.output.head === "anomaly");
    this.thresholdField.hidden = isOwn && shareIn(this.threshold) <= 0.5;
    if (this.ownThresholds.element)
      this.ownThresholds.element.hidden = isOwn && !this.ownThresholds.inputs.size;
    fill(this.type, [...choice(types.map((type) => [type, TYPE_WORDS[type]])).options]);
    this.type.value = types.find((type) => type === this.saved?.type) ?? types[0];
    this.labelNames = this.labels();
    const labels = [...this.labelNames.keys()];
    const savedOutputs = this.saved?.output_subjects ?? [];
    // Another model keeps the choice among its labels, and the labels that reviewers have added.
    const added = this.saved?.review_subjects ?? [];
    const stillKnown = savedOutputs.filter((uid) => labels.includes(uid));
    const forNewModel = [...new Set([...(stillKnown.length ? stillKnown : labels), ...added])];
    this.outputs.set(isAsSaved || !this.model.value ? savedOutputs : forNewModel);
    fill(
      this.outputField,
      this.outputs.typedWith("Finds", [...this.labelNames.values()], "Press one to remove it."),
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
    this.edge.follow(this.type.value);
    if (this.saved) return;
    const usual = this.type.value === "nearest_example" ? USUAL_SIMILARITY : USUAL_THRESHOLD;
    this.threshold.value = percentInput(usual).value;
  }

  /**
   * The daemon makes the subjects of labels by itself. Any other name that is typed in gets one
   * here.
   */
  async outputSubjects() {
    const byLabel = new Map([...this.labelNames].map(([uid, label]) => [label.toLowerCase(), uid]));
    const uids = [];
    for (const value of this.outputs.values) {
      const ofLabel = this.labelNames.has(value) ? value : byLabel.get(value.toLowerCase());
      uids.push(ofLabel ?? (await provideSubject(value)));
    }
    return uids;
  }

  async values() {
    const outputs = await this.outputSubjects();
    const threshold = shareIn(this.threshold);
    return {
      name: this.name.value.trim(),
      model_id: this.model.value || null,
      type: this.type.value,
      input_subjects: this.inputs.values,
      output_subjects: outputs,
      threshold,
      detection_thresholds: this.ownThresholds.values(outputs, threshold),
      active: this.active.checked,
      characters: this.characters.value,
      reference_edge: this.edge.value(),
      gateway_post_urls: linesIn(this.urls),
      ...this.zones.values(),
      requested_feedback_per_hour: this.reviews.valueAsNumber,
      frames_per_second: this.clipRate.valueAsNumber,
      change_threshold: this.change.valueAsNumber,
    };
  }
}
