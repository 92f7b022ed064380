// An application's examples, in a pile for each label, and dropping more onto a pile.

import { path, query, to } from "../core/address.js";
import { post, remove } from "../core/api.js";
import { subjectName } from "../core/catalog.js";
import { attempt, button, named } from "../core/controls.js";
import { div, fill, h, keepingFocus, link, messageOf, problem } from "../core/dom.js";
import { counted } from "../core/format.js";
import { picturesDropZone } from "./files.js";
import { thumbnail } from "./picture.js";
import { keyOf } from "./places.js";

const SHOWN_AT_FIRST = 12;

/** None for a job in which boxes are drawn. @param {Examples} examples @returns {Pile[]} */
export function pilesFor({ task, subjects }) {
  if (task === "find") return [];
  const piles = Object.entries(subjects).map(([label, uid]) => ({
    label,
    uid,
    words: subjectName(uid),
  }));
  if (task === "which_kind") return piles;
  return piles
    .map((pile) => ({ ...pile, words: pile.label === "good" ? "Good" : "Bad" }))
    .sort((one, other) => other.words.localeCompare(one.words));
}

export class PileView {
  /**
   * @param {Application} application @param {Pile | undefined} pile none for all examples
   * @param {(media: Media) => unknown} take a picture that was dropped here
   * @param {() => Promise<void>} onChange
   */
  constructor(application, pile, take, onChange) {
    this.application = application;
    this.pile = pile;
    this.take = take;
    this.onChange = onChange;
    this.words = pile?.words ?? "Examples";
    this.showsAll = false;
    /** By `keyOf`, so that no picture is fetched twice. @type {Map<string, HTMLElement>} */
    this.tiles = new Map();
    this.heading = h("h3", {});
    this.members = div("stack");
    this.state = div("stack");
    const invitation = pile
      ? `${pile.words}: drop pictures here, or choose them`
      : "Drop pictures here, or choose them";
    const zone = picturesDropZone(invitation, (files) => attempt(() => this.store(files)));
    this.element = div("stack", this.heading, zone, this.state, this.members);
  }

  /** A file that is refused is named, and the others are still taken. @param {File[]} files */
  async store(files) {
    const bar = h("progress", { max: files.length, value: 0, ariaLabel: "Storing" });
    fill(this.state, bar);
    for (const file of files) {
      try {
        if (file.type.startsWith("video/")) throw new Error("it is a clip, and no picture");
        const body = new FormData();
        body.append("file", file);
        await this.take(await post("/1/media", body));
      } catch (error) {
        this.state.append(problem(`${file.name} was not taken: ${messageOf(error)}`));
      }
      bar.value += 1;
    }
    bar.remove();
    await this.onChange();
  }

  /** @param {Example[]} examples */
  show(examples) {
    const own = examples.filter((it) => !this.pile || it.truth[0].label === this.pile.label);
    const shown = this.showsAll ? own : own.slice(0, SHOWN_AT_FIRST);
    const showAll = () => {
      this.showsAll = true;
      this.show(examples);
    };
    fill(this.heading, `${this.words}: ${counted(own.length, "picture")}`);
    keepingFocus(this.members, () =>
      fill(
        this.members,
        div(
          "members",
          shown.map((example) => this.tile(example)),
        ),
        shown.length < own.length && h("p", {}, button("Show all", showAll, "quiet")),
      ),
    );
  }

  /** @param {Example} example */
  tile(example) {
    const { name, media_id, focus } = example;
    const takeBack = async () => {
      const place = query({ media_id, focus: focus && JSON.stringify(focus) });
      await remove(path`/1/applications/${this.application.application_id}/feedback` + place);
      await this.onChange();
    };
    const tile =
      this.tiles.get(keyOf(example)) ??
      div(
        "member",
        named(name, link(to("media", media_id, { frame: focus?.frame }), thumbnail(example, ""))),
        named(`Take back ${name}`, button("✕", takeBack)),
      );
    this.tiles.set(keyOf(example), tile);
    return tile;
  }
}
