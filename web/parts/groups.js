// A run's groups: naming, merging or dismissing them, and leaving out a member that does not
// belong.

import { path, to } from "../core/address.js";
import { all, get, post } from "../core/api.js";
import { catalog, loadCatalog, provideSubject, subjectName } from "../core/catalog.js";
import { button, choice, field, named, rowForm, textInput, toast } from "../core/controls.js";
import { badge, card, div, empty, fill, hint, keepingFocus, link } from "../core/dom.js";
import { count, counted, listed, moment } from "../core/format.js";
import { map, tintAs } from "./map.js";
import { thumbnail } from "./picture.js";
import { likelyMerges, mergeCard, suggestedName } from "./suggestions.js";

const MOST_DOTS = 2000;

/** @param {Crop} crop */
const keyOf = ({ media_id, focus }) => JSON.stringify([media_id, focus?.frame, focus?.box]);

/** @param {string} uid @param {Crop} crop @param {"True" | "False"} consensus */
const say = (uid, { media_id, focus }, consensus) =>
  post(path`/1/subjects/${uid}/media`, { media_id, focus, consensus });

export class Groups {
  /** @param {boolean} isAdmin */
  constructor(isAdmin) {
    this.isAdmin = isAdmin;
    this.element = div("stack");
    /** @type {Run | undefined} */
    this.run = undefined;
    /** @type {Group[]} */
    this.groups = [];
    this.address = "";
    /** The members that a person has left out. @type {Set<string>} */
    this.leftOut = new Set();
  }

  /** @param {Run} run */
  async show(run) {
    this.address = path`/1/clusters/${run.cluster_id}/runs/${run.run_id}`;
    const step = Math.ceil(run.total / MOST_DOTS) || 1;
    /** @type {[List<Member>, void]} */
    const [members] = await Promise.all([
      get(`${this.address}/members?step=${step}&limit=${MOST_DOTS}`),
      loadCatalog(false),
    ]);
    this.run = run;
    this.groups = run.groups;
    await this.recallLeftOut();

    const leaders = this.leaders();
    const cards = new Map(leaders.map((leader) => [leader.group, this.groupCard(leader)]));
    const summary = hint(
      `${counted(run.total, "box or picture", "boxes and pictures")} at ${moment(run.created_at)}, with ${count(run.noise)} in no group.`,
    );
    const plot = map(
      members.data,
      leaders,
      (group) => this.leaderOf(group),
      (group) => cards.get(group)?.scrollIntoView(),
    );
    const content = leaders.length
      ? [card("Map", summary, plot), this.isAdmin && this.merges(run), [...cards.values()]]
      : [summary, empty("No group was found", "A group takes five that look alike.")];
    keepingFocus(this.element, () => fill(this.element, content));
  }

  async recallLeftOut() {
    for (const group of this.groups) {
      const uid = this.nameOf(group);
      if (!uid) continue;
      /** @type {Association[]} */
      const rejected = await all(
        path`/1/subjects/${uid}/media?consensus=False&limit=100&abridged_media=true`,
      );
      const keys = rejected.map(({ media, focus }) => keyOf({ media_id: media.media_id, focus }));
      for (const key of group.typical.map(keyOf)) if (keys.includes(key)) this.leftOut.add(key);
    }
  }

  /** The uid of its subject, if a person has named it. @param {Group} group */
  nameOf({ subject_uid }) {
    const subject = catalog.subjects.get(subject_uid ?? "");
    return subject && !subject.unknown ? subject.subject_uid : undefined;
  }

  /** @param {Group} group */
  titleOf(group) {
    const uid = this.nameOf(group) ?? group.known_as;
    return uid ? subjectName(uid) : `Group ${group.group}`;
  }

  /** The first of the groups that were merged with this one. @param {number} number */
  leaderOf(number) {
    const own = this.groups[number];
    if (!own.subject_uid || this.nameOf(own)) return own;
    return this.groups.find((group) => group.subject_uid === own.subject_uid) ?? own;
  }

  leaders() {
    return this.groups.filter((group) => this.leaderOf(group.group) === group);
  }

  /** @param {Group} group @param {object} decision */
  async decide(group, decision) {
    await this.show(await post(`${this.address}/groups/${group.group}`, decision));
  }

  /** @param {Group} group @param {Crop[]} typical @param {string} name */
  async teach(group, typical, name) {
    // What a person has said of a single member stands when its group is named.
    for (const crop of typical.filter((crop) => this.leftOut.has(keyOf(crop)))) {
      await say(await provideSubject(name.trim()), crop, "False");
    }
    await this.decide(group, { name });
    toast("These pictures are now its examples");
  }

  /** A named group keeps its name, and two that a person has named are left alone. @param {Run} run */
  merges(run) {
    const offers = [];
    for (const { pair, similarity } of likelyMerges(run, (group) => this.leaderOf(group))) {
      const [into, from] = this.nameOf(pair[1]) ? pair.toReversed() : pair;
      if (this.nameOf(from)) continue;
      const merge = () => this.decide(from, { merge_into: into.group });
      offers.push({ from: this.titleOf(from), into: this.titleOf(into), similarity, merge });
    }
    return mergeCard(offers);
  }

  /** @param {Group} leader */
  groupCard(leader) {
    const parts = this.groups.filter((group) => this.leaderOf(group.group) === leader);
    const size = parts.reduce((sum, part) => sum + part.size, 0);
    const foundAs = listed([...new Set(parts.flatMap((part) => part.found_as))].map(subjectName));
    const typical = parts.flatMap((part) => part.typical);
    const accept = (/** @type {string} */ name) => this.teach(leader, typical, name);
    const isOpen = !this.nameOf(leader) && !leader.dismissed;
    const element = card(
      this.titleOf(leader),
      div(
        "badges",
        badge(`${count(size)} found as ${foundAs}`),
        this.nameOf(leader) && badge("Named", "good"),
        isOpen && leader.known_as && badge("Named in an earlier run"),
        leader.dismissed && badge("Dismissed"),
      ),
      isOpen && suggestedName(leader, this.isAdmin ? accept : undefined),
      div(
        "members",
        typical.map((crop, place) => this.member(leader, crop, place + 1)),
      ),
      this.isAdmin && this.decisions(leader, typical),
    );
    element.classList.add("group");
    return leader.dismissed ? element : tintAs(element, leader.group);
  }

  /** @param {Group} group @param {Crop} crop @param {number} number */
  member(group, crop, number) {
    const key = keyOf(crop);
    const toggle = named(
      `Leave out member ${number}`,
      button("✕", async () => {
        const [uid, isOut] = [this.nameOf(group), this.leftOut.has(key)];
        if (uid) await say(uid, crop, isOut ? "True" : "False");
        if (isOut) this.leftOut.delete(key);
        else this.leftOut.add(key);
        toggle.ariaPressed = String(!isOut);
      }),
    );
    toggle.ariaPressed = String(this.leftOut.has(key));
    toggle.title = "This one does not belong";
    const opener = named(
      `Member ${number}`,
      link(to("media", crop.media_id, { frame: crop.focus?.frame }), thumbnail(crop, "")),
    );
    return div("member", opener, this.isAdmin && toggle);
  }

  /** @param {Group} group @param {Crop[]} typical */
  decisions(group, typical) {
    const known = !this.nameOf(group) && group.known_as;
    const name = textInput(known ? subjectName(known) : "", { required: true });
    const teach = () => this.teach(group, typical, name.value);
    const others = this.leaders().filter((other) => other !== group && !other.dismissed);
    const target = choice(others.map((other) => [String(other.group), this.titleOf(other)]));
    const merge = () => {
      const into = this.groups[Number(target.value)];
      const [own, kept] = [group, into].map((it) => this.titleOf(it));
      const losesName = this.nameOf(group) && this.nameOf(into) && own !== kept;
      if (losesName && !confirm(`Are these all ${kept}? They stop being examples of ${own}.`))
        return;
      return this.decide(group, { merge_into: target.value });
    };
    const merger = others.length > 0 && [field("Merge into", target), button("Merge", merge)];
    return div(
      "row spread",
      rowForm("Teach", teach, field("Name", name)),
      div(
        "row",
        merger,
        button("Dismiss", () => this.decide(group, { dismiss: true }), "quiet"),
      ),
    );
  }
}
