// Signing in, choosing a view and a workspace, and keeping the page current.

import { ApiError, call, hasToken, scoped, session, setToken } from "./api.js";
import { byId, fill, userText } from "./dom.js";
import { drawFleet } from "./fleet.js";
import { loadHistory, resetHistory } from "./history.js";
import { loadCatalog, loadKeys } from "./keys.js";
import { resetSensors } from "./sensors.js";

/** @import { Fleet, Identity } from "./api.js" */

const POLL_MS = 400;
const POLL_TIMEOUT_MS = 4000;
const WORKSPACES_EVERY_MS = 5000;
const UNAUTHORIZED = 401;
const TEMPLATE = "__template__";

const banner = byId("banner", HTMLElement);
const picker = byId("workspace", HTMLSelectElement);
const signIn = byId("sign-in", HTMLDialogElement);
const signOut = byId("sign-out", HTMLButtonElement);

/** @type {Identity | null} */
let identity = null;
/** The revision that the view shows; null if it must be loaded again. */
let drawnRevision = /** @type {number | null} */ (null);
let workspacesDueAt = 0;
let wake = () => {};

/** Loads everything again, without waiting for the next turn. */
function refresh() {
  drawnRevision = null;
  wake();
}

async function connect() {
  /** @type {Identity} */
  const me = await call("/me", { timeoutMs: POLL_TIMEOUT_MS });
  session.mayWrite = me.mayWrite;
  session.skewMs = Date.parse(me.time) - Date.now();
  session.workspace = me.workspace ?? new URLSearchParams(location.search).get("workspace") ?? "";
  await loadCatalog();
  signOut.hidden = me.name === null;
  fill(signOut, ["Sign out ", userText(me.name ?? ""), !me.mayWrite && " (read only)"]);
  [identity, drawnRevision, workspacesDueAt] = [me, null, 0];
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
  const { workspace } = session;
  /** @type {Fleet} */
  const { revision, problem, replicas } = await scoped("/fleet", { timeoutMs: POLL_TIMEOUT_MS });
  if (workspace !== session.workspace) return;
  drawFleet(replicas);
  if (revision !== drawnRevision) {
    drawnRevision = revision;
    await (document.body.dataset.view === "history" ? loadHistory() : loadKeys());
    byId("revision", HTMLElement).textContent = `revision ${revision}`;
  }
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
  drawnRevision = null;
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
  const view = ["#history", "#fleet"].includes(location.hash) ? location.hash : "#keys";
  document.body.dataset.view = view.slice(1);
  for (const link of document.querySelectorAll("a")) link.ariaCurrent = link.hash === view ? "page" : null;
  refresh();
}

picker.addEventListener("change", () => {
  session.workspace = picker.value;
  history.replaceState(
    null,
    "",
    `${picker.value ? `?workspace=${encodeURIComponent(picker.value)}` : location.pathname}${location.hash}`,
  );
  resetSensors();
  resetHistory();
  // One workspace's rows must not be on offer while another is chosen.
  ["key-list", "sensor-list", "history-list"].forEach((id) => fill(byId(id, HTMLElement), []));
  drawFleet([]);
  refresh();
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
