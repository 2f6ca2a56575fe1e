// Choosing a sensor, a page at a time.

import { latest, scoped } from "./api.js";
import { DEFAULT_SENSOR } from "./catalog.js";
import { byId, delimited, el, fill, userText } from "./dom.js";
import { pager, sensorSearch } from "./pager.js";
import { bind, parameter, setParameter } from "./url.js";

const search = byId("sensor-search", HTMLInputElement);
const list = byId("sensor-list", HTMLElement);
const pages = pager("sensors", () => {
  list.scrollTop = 0;
  return loadSensors();
});

/** @type {string[]} */
let ids = [];

export function chosenSensor() {
  return parameter("sensor") || DEFAULT_SENSOR;
}

export const loadSensors = latest(
  () => scoped("/sensors", { query: { known: true, ...sensorSearch(search.value), ...pages.query() } }),
  (/** @type {{ total: number, sensors: string[] }} */ { total, sensors }) => {
    ids = sensors;
    pages.show(total);
    draw();
  },
);

/** @param {string} id */
function choose(id) {
  setParameter("sensor", id);
  draw();
  dispatchEvent(new Event("sensor"));
}

/** The text in the search box, if it may be the id of a sensor that is not listed. */
function unlistedId() {
  return "search" in sensorSearch(search.value) && ![...ids, "", DEFAULT_SENSOR].includes(search.value)
    ? search.value
    : null;
}

function draw() {
  /**
   * @param {string} id
   * @param {string} aside
   */
  const row = (id, aside = "") => {
    const properties = { id: `sensor:${id}`, ariaCurrent: `${id === chosenSensor()}`, onclick: () => choose(id) };
    return el(
      "li",
      {},
      el("button", properties, userText(delimited(id), 200), el("span", { className: "muted" }, aside)),
    );
  };
  const others = ids.filter((id) => id !== DEFAULT_SENSOR).map((id) => row(id));
  const unlisted = unlistedId();
  fill(list, [row(DEFAULT_SENSOR, " · for all"), ...others, unlisted !== null && row(unlisted, " · open as a new id")]);
}

bind(search, "find", pages.restart);
search.addEventListener("keydown", async (event) => {
  if (event.key !== "Enter" || search.value === "") return;
  await loadSensors();
  // A known sensor, and never a new one by a slip: that takes a click on its row.
  const id = ids.includes(search.value) ? search.value : ids[0];
  if (id !== undefined) choose(id);
});
