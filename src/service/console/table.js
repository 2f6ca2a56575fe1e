// One key across sensors, any number of which can be ticked and edited at once.

import { ApiError, call, latest, scoped, session } from "./api.js";
import { DEFAULT_SENSOR, catalog } from "./catalog.js";
import { byId, counted, delimited, el, fill, note, userText } from "./dom.js";
import { edit } from "./editor.js";
import { pager, sensorSearch } from "./pager.js";
import { origin, timeLeft, valueText } from "./readings.js";
import { bind, parameter, setParameter } from "./url.js";

/** @import { Key, SensorReadings } from "./api.js" */
/** @typedef {{ revision: number, total: number, sensors: SensorReadings[] }} Page */

const LARGEST_PAGE = 1000;

const picker = byId("table-key", HTMLSelectElement);
const search = byId("table-search", HTMLInputElement);
const pasted = byId("table-pasted", HTMLTextAreaElement);
const editButton = byId("table-edit", HTMLButtonElement);
const pages = pager("table", () => loadTable());

/** They stay ticked from page to page, and from one search or key to the next. @type {Set<string>} */
const ticked = new Set();
let shown = /** @type {(Page & { key: Key }) | null} */ (null);

export const loadTable = latest(
  async () => {
    const keys = catalog.filter((key) => key.scope === "sensor");
    const key = keys.find(({ name }) => name === parameter("key")) ?? keys[0];
    if (key === undefined) return null;
    // Drawing it again would close the list under someone who is choosing.
    if (keys.map(({ name }) => name).join() !== [...picker.options].map(({ value }) => value).join()) {
      fill(
        picker,
        keys.map(({ name }) => new Option(name)),
      );
    }
    picker.value = key.name;
    const query = { ...sensorSearch(search.value), ...pages.query() };
    /** @type {Page} */
    const page = await scoped(`/effective/${encodeURIComponent(key.name)}`, { query });
    return { key, ...page };
  },
  (loaded) => {
    shown = loaded;
    pages.show(loaded?.total ?? 0);
    draw();
  },
);

function draw() {
  drawCount();
  if (shown === null) return;
  const { key, sensors } = shown;
  /** @type {(string | null)[]} */
  const columns = key.rule.fields?.length ? key.rule.fields.map(({ name }) => name) : [null];
  const heading = ["Sensor", ...columns.map((field) => field ?? "Value"), "From"];
  byId("table-about", HTMLElement).textContent = `${key.description}${key.restartOnly ? " It is restart-only." : ""}`;
  fill(byId("table-rows", HTMLElement), [
    el("thead", {}, el("tr", {}, ...heading.map((title) => el("th", { scope: "col" }, title)))),
    el("tbody", {}, ...sensors.map((sensor) => row(sensor, columns))),
  ]);
}

function drawCount() {
  editButton.textContent = `Edit ${counted(ticked.size, "sensor")}`;
  editButton.disabled = ticked.size === 0 || !session.mayWrite || shown === null || shown.key.restartOnly;
}

/**
 * @param {SensorReadings} sensor
 * @param {(string | null)[]} columns
 */
function row({ id, held, readings }, columns) {
  const box = el("input", { type: "checkbox", id: `tick:${id}`, checked: ticked.has(id) });
  box.addEventListener("change", () => {
    if (box.checked) ticked.add(id);
    else ticked.delete(id);
    drawCount();
  });
  return el(
    "tr",
    {},
    el("th", { scope: "row" }, el("label", { className: "check" }, box, userText(delimited(id), 200))),
    ...columns.map((field) => el("td", {}, ...readings.map((reading) => el("p", {}, valueText(reading, field))))),
    el("td", {}, ...readings.map((reading) => el("p", {}, origin(reading, id))), timeLeft(held)),
  );
}

/** On every page. A change to `default` reaches sensors that no search names, so it must be ticked by hand. */
async function tickAllFound() {
  const query = { known: true, limit: LARGEST_PAGE, ...sensorSearch(search.value) };
  const found = [];
  for (let total = 1; found.length < total;) {
    /** @type {{ total: number, sensors: string[] }} */
    const page = await scoped("/sensors", { query: { ...query, offset: found.length } });
    found.push(...page.sensors);
    total = page.total;
  }
  for (const id of found) if (id !== DEFAULT_SENSOR) ticked.add(id);
  draw();
}

async function tickPasted() {
  const remark = byId("table-pasted-note", HTMLElement);
  try {
    /** @type {string[]} */
    const ids = await call("/sensor-list", { body: { text: pasted.value } });
    for (const id of ids) ticked.add(id);
    fill(remark, []);
    draw();
  } catch (error) {
    if (!(error instanceof ApiError) || error.status !== 400) throw error;
    fill(remark, [note("failure", "Nothing was ticked: ", userText(error.message))]);
  }
}

function editTicked() {
  if (shown === null) return;
  const rows = shown.sensors.filter(({ id }) => ticked.has(id));
  const areAllShown = rows.length === ticked.size;
  edit({
    key: shown.key,
    sensors: [...ticked],
    readings: areAllShown ? rows.flatMap(({ readings }) => readings) : [],
    mayHaveOverride: !areAllShown || rows.some(({ held }) => held.value !== null || held.temporary !== null),
    revision: shown.revision,
  });
}

bind(search, "sensors", pages.restart);
picker.addEventListener("change", () => {
  setParameter("key", picker.value);
  void loadTable();
});
byId("table-tick-all", HTMLButtonElement).addEventListener("click", tickAllFound);
byId("table-tick-pasted", HTMLButtonElement).addEventListener("click", tickPasted);
byId("table-clear", HTMLButtonElement).addEventListener("click", () => {
  ticked.clear();
  draw();
});
editButton.addEventListener("click", editTicked);
