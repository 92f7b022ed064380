// Starting a batch.

import { path } from "../core/address.js";
import { post, remove } from "../core/api.js";

/** @param {object} selection */
export async function runBatch(selection) {
  /** @type {Batch} */
  const { batch_id: id, total } = await post("/1/batches", selection);
  if (!total) {
    await remove(path`/1/batches/${id}`);
    throw new Error("There is no stored picture like that.");
  }
  await post(path`/1/batches/${id}/submit`);
}
