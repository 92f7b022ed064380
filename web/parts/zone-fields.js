// An application's zones, drawn on a picture of one of its cameras.

import { applicationsAfter, catalog } from "../core/catalog.js";
import { attempt, button } from "../core/controls.js";
import { div, fill, folded, h, hint } from "../core/dom.js";
import { counted } from "../core/format.js";
import { BOX_HELP, BoxEditor } from "./box-editor.js";
import { latestOf } from "./feed.js";
import { sizeOf, zonesOn } from "./geometry.js";
import { Picture } from "./picture.js";

export class ZoneFields {
  /**
   * @param {Application | undefined} saved
   * @param {() => string[]} inputs the application's, as they now stand in the form
   */
  constructor(saved, inputs) {
    this.saved = saved;
    this.zones = saved?.zones ?? [];
    this.drawnOn = saved?.zones_drawn_on ?? null;
    this.inputs = inputs;
    /** @type {BoxEditor | undefined} */
    this.editor = undefined;
    this.canvas = div("stack");
    const about = hint(
      "With zones, it looks only at these parts of the picture. They hold for all its cameras whose pictures have the same shape.",
    );
    this.element = folded("Zones", about, this.canvas);
    this.element.ontoggle = () => this.element.open && !this.editor && attempt(() => this.draw());
    this.element.open = this.zones.length > 0;
  }

  /** A source whose pictures, or boxes from them, the application gets. */
  source() {
    const inputs = this.inputs();
    /** @param {Source} source */
    const reaches = ({ subject_uid }) =>
      inputs.includes(subject_uid) ||
      applicationsAfter(subject_uid).some((it) =>
        it.output_subjects.some((uid) => inputs.includes(uid)),
      );
    return catalog.sources.find((source) => source.last_picture_at && reaches(source));
  }

  async draw() {
    const source = this.source();
    const preview = source && (await latestOf(source.source_id));
    if (!preview) return this.showWithoutPicture();
    const picture = new Picture(`What ${source.name} shows`);
    await picture.showPreview(preview, []);
    this.zones = zonesOn({ zones: this.zones, zones_drawn_on: this.drawnOn }, preview);
    this.drawnOn = sizeOf(preview);
    const labels = this.zones.map((box) => ({ subject: "zone", box }));
    this.editor = new BoxEditor(picture, labels, () => "zone");
    const outside = this.zones.filter(
      ({ x1, y1 }) => x1 > preview.image_width || y1 > preview.image_height,
    );
    const size = `This is ${source.name}, at ${preview.image_width} × ${preview.image_height}.`;
    const beyond = outside.length > 0 && ` Beyond its edge: ${counted(outside.length, "zone")}.`;
    fill(
      this.canvas,
      picture.stage,
      hint(size, beyond),
      div("row", this.editor.buttons),
      hint(BOX_HELP),
    );
  }

  showWithoutPicture() {
    const clear = () => {
      this.zones = [];
      this.showWithoutPicture();
    };
    fill(
      this.canvas,
      hint(
        "Zones are drawn on a picture. Choose a camera that has sent one, then open this again.",
      ),
      this.zones.length > 0 &&
        h("p", {}, button(`Remove its ${counted(this.zones.length, "zone")}`, clear)),
    );
  }

  values() {
    const zones = this.editor?.labels.map((label) => label.box) ?? this.zones;
    // Saving another field must not vouch for zones that lie on a picture of another shape.
    const isUntouched = JSON.stringify(zones) === JSON.stringify(this.saved?.zones);
    return { zones, zones_drawn_on: isUntouched ? this.saved?.zones_drawn_on : this.drawnOn };
  }
}
