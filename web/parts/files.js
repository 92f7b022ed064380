// Choosing files, and showing how much has been sent.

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
    if (event.dataTransfer?.files[0]) take(event.dataTransfer.files[0]);
  }
  catchDrops(signal);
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

/** Several of these can be on a page. @param {string} words @param {(files: File[]) => unknown} take */
export function picturesDropZone(words, take) {
  const input = h("input", { type: "file", multiple: true });
  input.onchange = () => {
    take([...(input.files ?? [])]);
    input.value = "";
  };
  const zone = h("label", { className: "drop" }, input, words);
  zone.ondrop = (event) => void take([...(event.dataTransfer?.files ?? [])]);
  return zone;
}

/** Or the browser would show a dropped file in place of the page. @param {AbortSignal} signal */
export function catchDrops(signal) {
  for (const name of ["dragover", "drop"])
    addEventListener(name, (event) => event.preventDefault(), { signal });
}
