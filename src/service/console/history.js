// What changed, and taking it back.

import { latest, scoped, session } from "./api.js";
import { diffTable } from "./diff.js";
import { badge, byId, el, fill, localTime, muted, note, userText } from "./dom.js";
import { review } from "./review.js";
import { bind } from "./url.js";

/** @import { Entry, Fleet } from "./api.js" */
/** @typedef {{ entries: Entry[], next: number | null }} Page */

const PAGE = 20;
const TYPING_PAUSE_MS = 300;
const older = byId("older", HTMLButtonElement);

/** How many entries are to be shown. */
let wanted = PAGE;
let timer = 0;

const [sensor, key, author, since] = ["sensor", "key", "author", "since"].map((name) => {
  const input = byId(`history-${name}`, HTMLInputElement);
  bind(input, `history-${name}`, () => {
    wanted = PAGE;
    clearTimeout(timer);
    timer = setTimeout(loadHistory, TYPING_PAUSE_MS);
  });
  return input;
});

function filters() {
  const sinceMs = Date.parse(since.value);
  return {
    sensor: sensor.value,
    key: key.value,
    author: author.value,
    since: Number.isNaN(sinceMs) ? "" : new Date(sinceMs).toISOString(),
  };
}

export const loadHistory = latest(
  async () => {
    /** @type {Fleet} */
    const { revision } = await scoped("/fleet");
    /** @type {Page} */
    let page = { entries: [], next: null };
    do {
      /** @type {Page} */
      const more = await scoped("/history", {
        query: { ...filters(), limit: wanted - page.entries.length, before: page.next },
      });
      page = { entries: [...page.entries, ...more.entries], next: more.next };
    } while (page.next !== null && page.entries.length < wanted);
    return { revision, ...page };
  },
  ({ revision, entries, next }) => {
    const items = entries.map((entry) => item(entry, revision));
    const none = Object.values(filters()).some(Boolean) ? "No entry matches." : "Nothing has been changed yet.";
    fill(byId("history-list", HTMLElement), items.length > 0 ? items : [el("li", { className: "card empty" }, none)]);
    older.hidden = next === null;
  },
);

/**
 * @param {Entry} entry
 * @param {number} current
 */
function item({ revision, time, author, message, status, error, changes, changeCount }, current) {
  const title = el("h2", {}, revision === null ? "Refused" : `Revision ${revision}`);
  const byline = el(
    "span",
    { className: "muted" },
    localTime(time),
    author !== null && " by ",
    author !== null && userText(author),
  );
  const action = el(
    "div",
    { className: "actions" },
    revision !== null && changeCount > 0 && revertButton(revision, current),
    revision === current ? badge("override", "current") : revision !== null && rollbackButton(revision, current),
  );
  return el(
    "li",
    { className: "card entry" },
    el("div", { className: "line" }, el("div", {}, title, status !== "success" && badge(status), " ", byline), action),
    message !== null && el("p", {}, userText(message)),
    changes.length > 0 && diffTable(changes),
    changeCount > changes.length && muted(`and ${(changeCount - changes.length).toLocaleString("en")} more`),
    error !== null && note(status, userText(error)),
  );
}

/**
 * @param {number} revision
 * @param {number} current
 */
function rollbackButton(revision, current) {
  const title = `Roll back to revision ${revision}`;
  const fields = [muted("Its overrides will hold again, as one new revision. Nothing leaves the history.")];
  const onclick = () =>
    review({
      title: [title],
      fields,
      action: "Roll back",
      path: "/rollback",
      body: () => ({ revision }),
      revision: current,
    });
  return el(
    "button",
    {
      id: `rollback:${revision}`,
      ariaLabel: `Roll back to this: revision ${revision}`,
      disabled: !session.mayWrite,
      onclick,
    },
    "Roll back to this",
  );
}

/**
 * @param {number} revision
 * @param {number} current
 */
function revertButton(revision, current) {
  const title = `Revert revision ${revision}`;
  const fields = [muted("All that it changed is taken back, as one new revision. Later changes stay.")];
  const onclick = () =>
    review({
      title: [title],
      fields,
      action: "Revert",
      path: "/revert",
      body: () => ({ revision }),
      revision: current,
    });
  return el("button", { id: `revert:${revision}`, ariaLabel: title, disabled: !session.mayWrite, onclick }, "Revert");
}

older.addEventListener("click", () => {
  wanted += PAGE;
  void loadHistory();
});
