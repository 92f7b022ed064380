// What a run suggests of its groups: names from a language model, and merges from their tree.

import { button } from "../core/controls.js";
import { badge, card, div, h, hint } from "../core/dom.js";
import { percent } from "../core/format.js";

/** Groups of different things are seldom as alike as this. */
const ALIKE = 0.5;
const MOST_MERGES = 5;

/** @param {Group} group @param {((name: string) => unknown) | undefined} accept */
export function suggestedName({ label, summary, keywords }, accept) {
  // `unknown` is the subject of what has no name.
  if (!label || label.toLowerCase() === "unknown") return null;
  return div(
    "stack tight",
    div(
      "row",
      h("p", {}, "Suggested name: ", h("strong", {}, h("bdi", {}, label))),
      accept && button("Accept the name", () => accept(label)),
    ),
    summary && hint(summary),
    keywords.length > 0 &&
      div(
        "badges",
        keywords.map((word) => badge(word)),
      ),
  );
}

/**
 * Joins whose two sides are each one group by now, the most alike first. A join higher up in the
 * tree comes once those below it have been merged.
 * @param {Run} run @param {(number: number) => Group} leaderOf
 * @returns {{ pair: Group[], similarity: number }[]}
 */
export function likelyMerges({ groups, parents }, leaderOf) {
  /** The groups that stand under each group and each parent, by its number. */
  const under = groups.map(({ group, dismissed }) => (dismissed ? [] : [leaderOf(group)]));
  const merges = [];
  for (const { children, similarity } of parents) {
    const [one, other] = children.map((child) => under[child]);
    const pair = [...new Set([...one, ...other])].sort((a, b) => a.group - b.group);
    under.push(pair);
    const isOpen = one.length === 1 && other.length === 1 && pair.length === 2;
    if (isOpen && similarity >= ALIKE) merges.push({ pair, similarity });
  }
  return merges;
}

/**
 * @param {{ from: string, into: string, similarity: number, merge: () => unknown }[]} merges
 */
export function mergeCard(merges) {
  const rows = merges
    .slice(0, MOST_MERGES)
    .map(({ from, into, similarity, merge }) =>
      div(
        "row spread",
        h("p", {}, `${from} and ${into} are ${percent(similarity)} alike.`),
        button(`Merge ${from} into ${into}`, merge),
      ),
    );
  return rows.length > 0 && card("These may be the same thing", rows);
}
