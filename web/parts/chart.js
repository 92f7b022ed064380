// Stacked bars over time.

import { div, h } from "../core/dom.js";
import { count } from "../core/format.js";

/**
 * @typedef {{ name: string, colour: string }} Series
 * @typedef {{ label: string, title: string, values: number[] }} Bar one value for each series
 */

const MOST_LABELS = 4;

/** @param {number[]} values */
const sum = (values) => values.reduce((total, value) => total + value, 0);

/**
 * The next even number like 2, 4, 10 or 20, so that the scale's middle is whole.
 * @param {number} value
 */
function roundedUp(value) {
  const unit = 10 ** Math.floor(Math.log10(Math.max(value, 1)));
  return ([2, 4, 6, 8, 10].find((factor) => factor * unit >= value) ?? 10) * unit;
}

/** @param {string} description @param {Series[]} series @param {Bar[]} bars */
export function chart(description, series, bars) {
  const heights = bars.map((bar) => sum(bar.values));
  const top = roundedUp(Math.max(0, ...heights));
  const labelEvery = Math.ceil(bars.length / MOST_LABELS);

  /** @param {Bar} bar @param {number} place */
  function column({ label, title, values }, place) {
    const pieces = values.map((value, index) => {
      const piece = h("i", { className: series[index].colour });
      piece.style.height = `${(100 * value) / top}%`;
      return value > 0 && piece;
    });
    const figures = values.map((value, index) => `${series[index].name}: ${count(value)}`);
    const hasLabel =
      place % labelEvery === 0 && (place === 0 || bars.length - place > labelEvery / 2);
    return h(
      "div",
      { title: [title, ...figures].join("\n") },
      pieces,
      hasLabel && h("span", {}, label),
    );
  }
  const highest = bars[heights.indexOf(Math.max(...heights))];
  const peak = sum(heights)
    ? `The most was ${count(sum(highest.values))}, at ${highest.title}.`
    : "Nothing was counted.";
  const scale = [top, top / 2, 0].map((value) => h("span", {}, count(value)));
  return h(
    "div",
    { className: "chart", role: "img", ariaLabel: `${description}. ${peak}` },
    div("scale", scale),
    div("bars", bars.map(column)),
  );
}

/** @param {Series[]} series @param {number[]} totals */
export const legend = (series, totals) =>
  div(
    "legend",
    series.map(({ name, colour }, place) =>
      h(
        "span",
        {},
        h("i", { className: colour }),
        `${name} `,
        h("strong", {}, count(totals[place])),
      ),
    ),
  );
