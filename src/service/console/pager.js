// Turning the pages of a list of sensors.

import { byId } from "./dom.js";

const PAGE = 50;

/**
 * @param {string} id The start of its elements' ids.
 * @param {() => unknown} load
 */
export function pager(id, load) {
  const back = byId(`${id}-back`, HTMLButtonElement);
  const on = byId(`${id}-on`, HTMLButtonElement);
  let offset = 0;
  let total = 0;

  /** @param {number} first */
  function turnTo(first) {
    offset = first;
    void load();
  }

  back.addEventListener("click", () => offset > 0 && turnTo(offset - PAGE));
  on.addEventListener("click", () => offset + PAGE < total && turnTo(offset + PAGE));
  return {
    query: () => ({ offset, limit: PAGE }),
    restart: () => turnTo(0),
    /** @param {number} count How many there are on all pages. */
    show(count) {
      total = count;
      if (offset > 0 && offset >= total) return turnTo(0);
      const [first, last, all] = [offset + 1, Math.min(offset + PAGE, total), total].map((n) => n.toLocaleString("en"));
      byId(`${id}-range`, HTMLElement).textContent = total === 0 ? "none found" : `${first}–${last} of ${all}`;
      // Not `disabled`, which would drop the focus at either end.
      back.ariaDisabled = `${offset === 0}`;
      on.ariaDisabled = `${offset + PAGE >= total}`;
    },
  };
}

/**
 * The query for what was typed into a search for sensors: a pattern if it has `*` or `?`.
 * @param {string} text
 * @returns {import("./api.js").Query}
 */
export function sensorSearch(text) {
  return /[*?]/.test(text) ? { matching: text } : { search: text };
}
