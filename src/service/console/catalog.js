// The service's keys.

import { call } from "./api.js";

/** @import { Key } from "./api.js" */

export const DEFAULT_SENSOR = "default";

/** @type {Key[]} */
export let catalog = [];

export async function loadCatalog() {
  catalog = /** @type {{ keys: Key[] }} */ (await call("/keys")).keys;
}

/**
 * Whether the text is in a key's name, its description or one of its fields, in any case.
 * @param {Key} key
 * @param {string} text
 */
export function mentions(key, text) {
  const fields = (key.rule.fields ?? []).flatMap((field) => [`${key.name}.${field.name}`, field.description ?? ""]);
  return [key.name, key.description, ...fields].some((words) => words.toLowerCase().includes(text.toLowerCase()));
}
