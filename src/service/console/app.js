// Signing in, choosing a view and a workspace, and keeping the page current.

import { ApiError, call, hasToken, scoped, session, setToken } from "./api.js";
import { loadCatalog } from "./catalog.js";
import { updateConfirmation } from "./confirmation.js";
import { byId, fill, userText } from "./dom.js";
import { loadFiles } from "./files.js";
import { drawDoubts, drawFleet } from "./fleet.js";
import { loadHistory } from "./history.js";
import { drawInstances } from "./instances.js";
import { loadKeys } from "./keys.js";
import { loadTable } from "./table.js";
import { drawTrials } from "./trials.js";
import { parameter } from "./url.js";

/** @import { Fleet, Identity } from "./api.js" */

const POLL_MS = 400;
const POLL_TIMEOUT_MS = 4000;
const WORKSPACES_EVERY_MS = 5000;
const UNAUTHORIZED = 401;
const TEMPLATE = "__template__";
/** What each view loads. A wide screen has the fleet beside the keys. @type {Map<string, () => Promise<void>>} */
const VIEWS = new Map([
  ["keys", loadKeys],
  ["table", loadTable],
  ["history", loadHistory],
  ["files", loadFiles],
  ["fleet", loadKeys],
]);

const banner = byId("banner", HTMLElement);
const picker = byId("workspace", HTMLSelectElement);
const signIn = byId("sign-in", HTMLDialogElement);
const signOut = byId("sign-out", HTMLButtonElement);

/** @type {Identity | null} */
let identity = null;
/** The revision and the baselines that the view shows; null if it must be loaded again. */
let drawn = /** @type {string | null} */ (null);
let workspacesDueAt = 0;
let wake = () => {};

/** Loads everything again, without waiting for the next turn. */
function refresh() {
  drawn = null;
  wake();
}

async function connect() {
  /** @type {Identity} */
  const me = await call("/me", { timeoutMs: POLL_TIMEOUT_MS });
  session.mayWrite = me.mayWrite;
  session.skewMs = Date.parse(me.time) - Date.now();
  session.workspace = me.workspace ?? parameter("workspace");
  await loadCatalog();
  signOut.hidden = me.name === null;
  fill(signOut, ["Sign out ", userText(me.name ?? ""), !me.mayWrite && " (read only)"]);
  [identity, drawn, workspacesDueAt] = [me, null, 0];
}

async function loadWorkspaces() {
  /** @type {{ workspaces: { name: string, enabled: boolean }[] }} */
  const { workspaces } = await call("/workspaces", { timeoutMs: POLL_TIMEOUT_MS });
  workspacesDueAt = Date.now() + WORKSPACES_EVERY_MS;
  const labels = new Map(identity?.workspace ? [] : [["", "(none)"]]);
  workspaces.forEach(({ name, enabled }) => labels.set(name, enabled ? name : `${name} (disabled)`));
  if (workspaces.length > 0 && !identity?.workspace) labels.set(TEMPLATE, TEMPLATE);
  if (!labels.has(session.workspace)) labels.set(session.workspace, session.workspace);
  // Drawing it again would close the list under someone who is choosing.
  if ([...labels.values()].join() !== [...picker.options].map((option) => option.text).join()) {
    fill(
      picker,
      [...labels].map(([name, label]) => new Option(label, name, false, name === session.workspace)),
    );
  }
  byId("workspace-picker", HTMLElement).hidden = labels.size === 1 && labels.has("");
}

async function turn() {
  if (!identity) await connect();
  if (Date.now() >= workspacesDueAt) await loadWorkspaces();
  /** @type {Fleet} */
  const fleet = await scoped("/fleet", { timeoutMs: POLL_TIMEOUT_MS });
  const { revision, problem, replicas, baselineWarnings } = fleet;
  drawFleet(replicas);
  drawDoubts(fleet);
  drawInstances(fleet);
  drawTrials(fleet.trials);
  const baselines = replicas.filter(({ state }) => state !== "gone").map(({ id, baseline }) => [id, baseline]);
  const gist = JSON.stringify([revision, baselines, baselineWarnings]);
  if (gist !== drawn) {
    drawn = gist;
    await VIEWS.get(document.body.dataset.view ?? "")?.();
    byId("revision", HTMLElement).textContent = `revision ${revision}`;
  }
  await updateConfirmation();
  warn(problem && `The service cannot apply changes: ${problem}`);
}

/** @param {string | null} text */
function warn(text) {
  // Setting the same text again would have a screen reader repeat it.
  if (banner.textContent !== (text ?? "")) banner.textContent = text;
  banner.hidden = text === null;
  document.body.classList.toggle("lost", text !== null);
}

/** @param {unknown} error */
function onFailure(error) {
  if (!(error instanceof ApiError)) throw error;
  drawn = null;
  // It may come back with another catalog, or other tokens.
  if (error.status === 0 || error.status === UNAUTHORIZED) identity = null;
  if (error.status === UNAUTHORIZED) {
    byId("sign-in-note", HTMLElement).textContent = hasToken()
      ? "The service does not know that token."
      : "This service needs a token.";
    setToken(null);
    signIn.showModal();
  } else {
    warn(
      error.status === 0
        ? "Lost the service. What you see may be old. Trying again…"
        : `The service says: ${error.message}`,
    );
  }
}

function showView() {
  const view = VIEWS.has(location.hash.slice(1)) ? location.hash.slice(1) : "keys";
  document.body.dataset.view = view;
  for (const link of byId("views", HTMLElement).querySelectorAll("a"))
    link.ariaCurrent = link.hash === `#${view}` ? "page" : null;
  refresh();
}

// A new page, so that nothing of one workspace, such as a ticked sensor, is on offer in another.
picker.addEventListener("change", () => {
  const query = picker.value ? `?workspace=${encodeURIComponent(picker.value)}` : "";
  location.assign(`${location.pathname}${query}${location.hash}`);
});
byId("sign-in-form", HTMLFormElement).addEventListener("submit", (event) => {
  event.preventDefault();
  const token = byId("token", HTMLInputElement);
  setToken(token.value.trim());
  token.value = "";
  signIn.close();
  refresh();
});
signOut.addEventListener("click", () => {
  setToken(null);
  location.reload();
});
addEventListener("hashchange", showView);
addEventListener("changed", refresh);
// A view that fails to load on a click is reported as a failed turn is.
addEventListener("unhandledrejection", (event) => {
  if (!(event.reason instanceof ApiError)) return;
  event.preventDefault();
  onFailure(event.reason);
});

showView();
for (;;) {
  if (!signIn.open && !document.hidden) await turn().catch(onFailure);
  await new Promise((resolve) => {
    wake = () => resolve(null);
    setTimeout(wake, POLL_MS);
  });
}
