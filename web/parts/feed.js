// Live pictures. One call at a time asks for all the sources on a page, since a browser opens only
// six connections to a host. The next call follows once its pictures are drawn, so nothing piles
// up.

import { query } from "../core/address.js";
import { get } from "../core/api.js";
import { pause } from "../core/refresh.js";

const SECONDS_BETWEEN_CALLS = { small: 0.15, large: 0.04 };
const SECONDS_AFTER_FAILURE = 2;

export class Feed {
  /** @param {"small" | "large"} size @param {AbortSignal} signal */
  constructor(size, signal) {
    this.size = size;
    /** By source. @type {Map<string, (preview: Preview) => unknown>} */
    this.watchers = new Map();
    this.change = new AbortController();
    signal.addEventListener("abort", () => this.change.abort());
    document.addEventListener("visibilitychange", () => this.change.abort(), { signal });
    this.run(signal);
  }

  /** @param {string} sourceId @param {(preview: Preview) => unknown} show */
  watch(sourceId, show) {
    this.watchers.set(sourceId, show);
    this.change.abort();
  }

  /** @param {string} sourceId */
  unwatch(sourceId) {
    if (this.watchers.delete(sourceId)) this.change.abort();
  }

  /** @param {AbortSignal} signal */
  async run(signal) {
    while (!signal.aborted) {
      this.change = new AbortController();
      const unchanged = this.change.signal;
      if (document.hidden || !this.watchers.size) await pause(3600, unchanged);
      else await this.follow(unchanged).catch(() => pause(SECONDS_AFTER_FAILURE, unchanged));
    }
  }

  /** @param {AbortSignal} unchanged */
  async follow(unchanged) {
    const source_ids = [...this.watchers.keys()].join(",");
    /** @type {number | undefined} */
    let after;
    while (!unchanged.aborted) {
      const rest = pause(SECONDS_BETWEEN_CALLS[this.size], unchanged);
      /** @type {{ data: (Preview & { source_id: string })[], after: number }} */
      const reply = await get(
        `/1/sources/live${query({ source_ids, after, size: this.size })}`,
        unchanged,
      );
      after = reply.after;
      const drawing = reply.data.map((preview) => this.watchers.get(preview.source_id)?.(preview));
      await Promise.allSettled([...drawing, rest]);
    }
  }
}

/** @param {string} sourceId @returns {Promise<Preview | undefined>} */
export async function latestOf(sourceId) {
  const { data } = await get(`/1/sources/live${query({ source_ids: sourceId, size: "large" })}`);
  return data[0];
}
