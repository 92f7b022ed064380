// Choosing a file, and showing how much of it has been sent.

import { fill, h, hint } from "../core/dom.js";
import { percent } from "../core/format.js";

/**
 * A file may be dropped anywhere on the page.
 * @param {string} words
 * @param {AbortSignal} signal
 * @param {(file: File) => unknown} take
 */
export function dropZone(words, signal, take) {
  const input = h("input", { type: "file" });
  input.onchange = () => {
    if (input.files?.[0]) take(input.files[0]);
    input.value = "";
  };
  /** @param {DragEvent} event */
  function drop(event) {
    event.preventDefault();
    if (event.dataTransfer?.files[0]) take(event.dataTransfer.files[0]);
  }
  addEventListener("dragover", (event) => event.preventDefault(), { signal });
  addEventListener("drop", drop, { signal });
  return h("label", { className: "drop" }, input, words);
}

/**
 * @param {HTMLElement} place
 * @param {string} afterwards what goes on once all is sent
 * @returns {(share: number) => void}
 */
export function uploadProgress(place, afterwards) {
  const [bar, words] = [h("progress", { value: 0, ariaLabel: "Upload" }), hint("Sending…")];
  fill(place, bar, words);
  return (share) => {
    if (share < 1) bar.value = share;
    else bar.removeAttribute("value");
    fill(words, share < 1 ? `Sending… ${percent(share)}` : afterwards);
  };
}
