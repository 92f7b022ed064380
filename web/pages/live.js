// The newest media, as it comes in.

import { get } from "../api.js";
import { div, empty, fill, keepFresh } from "../dom.js";
import { tile } from "../picture.js";

/** @param {Visit} visit */
export async function live({ signal }) {
  const grid = div("tiles");
  /** Tiles by their content, so that one which has not changed does not load again. @type {Map<string, HTMLElement>} */
  let tiles = new Map();
  const trouble = await keepFresh(1, signal, async () => {
    /** @type {List<{ media: Media, subjects: Association[] }>} */
    const { data } = await get("/1/media/all/recent?limit=12");
    const before = tiles;
    tiles = new Map(
      data.map((row) => {
        const [content, findings] = [
          JSON.stringify(row),
          row.subjects.filter((it) => it.focus?.frame === undefined).map((it) => it.subject),
        ];
        return [content, before.get(content) ?? tile(row.media, findings)];
      }),
    );
    if (!data.length) fill(grid, empty("No pictures yet", "They appear here as they arrive."));
    else if ([...tiles.keys()].join() !== [...before.keys()].join())
      fill(grid, [...tiles.values()]);
  });
  return [trouble, grid];
}
