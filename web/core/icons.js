// Icons, each one stroke on a grid of 24.

import { svg } from "./dom.js";

const STROKES = {
  camera: "M3 7h12v10H3zM15 11l6-3v8l-6-3",
  bell: "M5 17h14l-2-3v-4a5 5 0 0 0-10 0v4zM10 20h4",
  search: "M4 10.5a6.5 6.5 0 1 0 13 0a6.5 6.5 0 1 0-13 0M15.5 15.5L20 20",
  check: "M5 13l4 4L19 7",
  review: "M4 4h16v16H4zM8 12l3 3l5-6",
  teach: "M2 9l10-4l10 4l-10 4zM6 11v5c3 3 9 3 12 0v-5",
  chain: "M3 9h5v6H3zM16 3h5v6h-5zM16 15h5v6h-5zM8 12h4M16 6h-4v12h4",
  model: "M12 3l8 4.5v9L12 21l-8-4.5v-9zM4 7.5l8 4.5l8-4.5M12 12v9",
  batch: "M4 12a8 8 0 0 1 14-5l2 2M20 4v5h-5M20 12a8 8 0 0 1-14 5l-2-2M4 20v-5h5",
  key: "M3 15.5a4.5 4.5 0 1 0 9 0a4.5 4.5 0 1 0-9 0M11 12l9-9M16 7l3 3",
  pulse: "M2 12h5l3-7l4 14l3-7h5",
  gateway: "M4 4h16v7H4zM4 13h16v7H4zM8 7.5h.1M8 16.5h.1",
  menu: "M4 6h16M4 12h16M4 18h16",
  plus: "M12 5v14M5 12h14",
  back: "M15 5l-7 7l7 7",
  warning: "M12 4l9 16H3zM12 10v4M12 17h.1",
  line: "M9 3v18M9 12h10M16 9l3 3l-3 3",
  zone: "M5 8l11-4l4 12l-13 4z",
  inspection: "M4 8V4h4M16 4h4v4M20 16v4h-4M8 20H4v-4M8 12l3 3l5-6",
  play: "M8 5v14l11-7z",
  pause: "M8 5v14M16 5v14",
  screen: "M3 5h18v11H3zM9 20h6M12 16v4",
};

/** @typedef {keyof typeof STROKES} IconName */

/** @param {IconName} name */
export const icon = (name) =>
  svg(
    "svg",
    { class: "icon", viewBox: "0 0 24 24", "aria-hidden": "true" },
    svg("path", { d: STROKES[name] }),
  );
