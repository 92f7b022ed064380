// Keeping a page up to date while it is looked at.

import { Refusal } from "./api.js";
import { div, problem, refill } from "./dom.js";

/**
 * Ends early with `signal`.
 * @param {number} seconds
 * @param {AbortSignal} signal
 * @returns {Promise<void>}
 */
export function pause(seconds, signal) {
  return new Promise((resolve) => {
    if (signal.aborted) return resolve();
    function end() {
      clearTimeout(timer);
      signal.removeEventListener("abort", end);
      resolve();
    }
    const timer = setTimeout(end, seconds * 1000);
    signal.addEventListener("abort", end);
  });
}

/**
 * Runs `refresh` now, and then again and again until the user leaves. The element that it returns
 * shows a failure while that lasts. That camgate does not answer is said once, above every page.
 * @param {number} seconds @param {AbortSignal} signal @param {() => Promise<unknown>} refresh
 */
export async function keepFresh(seconds, signal, refresh) {
  const trouble = div("trouble");
  async function repeat() {
    for (;;) {
      await pause(seconds, signal);
      if (signal.aborted) return;
      if (document.hidden) continue;
      try {
        await refresh();
        refill(trouble);
      } catch (error) {
        const isSilence = error instanceof Refusal && error.status === 0;
        refill(trouble, !isSilence && problem(error));
      }
    }
  }
  await refresh();
  repeat();
  return trouble;
}
