// Choosing a sensor, a page at a time.

import { latest, scoped } from "./api.js";
import { byId, el, fill, userText } from "./dom.js";

export const DEFAULT_SENSOR = "default";
const PAGE = 50;

const search = byId("sensor-search", HTMLInputElement);
const list = byId("sensor-list", HTMLElement);
const back = byId("sensors-back", HTMLButtonElement);
const on = byId("sensors-on", HTMLButtonElement);

export let chosen = DEFAULT_SENSOR;
let offset = 0;
/** @type {{ total: number, sensors: string[] }} */
let page = { total: 0, sensors: [] };

export const loadSensors = latest(
  () => scoped("/sensors", { query: { search: search.value, offset, limit: PAGE } }),
  (/** @type {typeof page} */ loaded) => {
    page = loaded;
    if (offset > 0 && offset >= page.total) void turnTo(0);
    else draw();
  },
);

export function resetSensors() {
  [chosen, offset, search.value] = [DEFAULT_SENSOR, 0, ""];
}

/** @param {number} first */
function turnTo(first) {
  offset = first;
  list.scrollTop = 0;
  return loadSensors();
}

/** @param {string} id */
function choose(id) {
  chosen = id;
  draw();
  dispatchEvent(new Event("sensor"));
}

function draw() {
  /**
   * @param {string} id
   * @param {string} aside
   */
  const row = (id, aside = "") => {
    const properties = { id: `sensor:${id}`, ariaCurrent: `${id === chosen}`, onclick: () => choose(id) };
    return el("li", {}, el("button", properties, userText(id, 200), el("span", { className: "muted" }, aside)));
  };
  // The service knows only sensors with overrides, so any other can be named.
  const isNew = ![...page.sensors, "", DEFAULT_SENSOR].includes(search.value);
  const others = page.sensors.filter((id) => id !== DEFAULT_SENSOR).map((id) => row(id));
  fill(list, [row(DEFAULT_SENSOR, " · for all"), ...others, isNew && row(search.value, " · open this id")]);
  const [first, last, total] = [offset + 1, offset + page.sensors.length, page.total].map((n) =>
    n.toLocaleString("en"),
  );
  byId("sensor-range", HTMLElement).textContent = page.total === 0 ? "none overridden" : `${first}–${last} of ${total}`;
  // Not `disabled`, which would drop the focus at either end.
  back.ariaDisabled = `${offset === 0}`;
  on.ariaDisabled = `${offset + PAGE >= page.total}`;
}

search.addEventListener("input", () => turnTo(0));
search.addEventListener("keydown", (event) => event.key === "Enter" && search.value !== "" && choose(search.value));
back.addEventListener("click", () => offset > 0 && turnTo(offset - PAGE));
on.addEventListener("click", () => offset + PAGE < page.total && turnTo(offset + PAGE));
