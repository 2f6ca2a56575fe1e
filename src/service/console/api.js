// The service's JSON API. `schemas/openapi.json` has its types in full.

/**
 * @typedef {{ name: string, type: string, min?: number, max?: number, default?: unknown,
 *   description?: string }} Field
 * @typedef {{ type: string, min?: number | null, max?: number | null, values?: string[], fields?: Field[],
 *   schema?: string, summary?: string }} Rule
 * @typedef {{ name: string, scope: string, rule: Rule, default: string | null, description: string,
 *   restartOnly: boolean }} Key
 * @typedef {{ sensor: string | null, name: string }} Address
 * @typedef {{ value: string | null, temporary: { value: string, until: string, replicas?: Names } | null }} Held
 * @typedef {{ revision: number, values: (Address & Held)[] }} Overrides
 * @typedef {{ name: string, value: string }} Item
 * @typedef {{ first: string[], count: number }} Names
 * @typedef {{ sensor: string | null, value: string | null, layer: string | null, fields?: Item[],
 *   replicas?: Names }} Reading
 * @typedef {{ revision: number, values: (Reading & { name: string })[] }} Effective
 * @typedef {{ id: string, held: Held, readings: Reading[] }} SensorReadings
 * @typedef {{ sensor: string | null, name: string, old: Held, new: Held, before: Reading[], after: Reading[],
 *   beneath?: Change, unreached?: Names, partlyReached?: Names }} Change
 * @typedef {{ status: string, problems: string[], warnings: string[], changes: Change[], revision: number,
 *   reference: string | null, trial?: Trial }} Result
 * @typedef {{ replicas: number, workers: number, workersBefore: number, workersAfter: number,
 *   progressBefore: number | null, progressAfter: number | null }} Evidence
 * @typedef {{ select: string | null, replicas: Names | null, sensors: Names | null, due: string | null }} Stage
 * @typedef {{ ms: number, value: number | null, bound: number | null }} Point
 * @typedef {{ guard: string, problem: string | null, breaches: number, readings: Point[] }} Guard
 * @typedef {{ id: number, state: string, keys: Names, supersededKeys: Names, started: string, due: string,
 *   ended: string | null, cause: { reason: string, unproven: boolean } | null, evidence: Evidence | null,
 *   stages: Stage[], stage: number, pausedWithMs: number | null, guards: Guard[], progress: Point[] }} Trial
 * @typedef {{ state: string, workers: number, workersApplied: number, replicas: Replica[], gone: Replica[] }} Rollout
 * @typedef {{ revision: number | null, time: string, author: string | null, message: string | null,
 *   status: string, error: string | null, changes: Change[], changeCount: number }} Entry
 * @typedef {{ id: string, pid: number, program: string, state: string, unknown: string | null,
 *   problem: string | null, refused: { key: Address, reason: string }[], stalledMs: number | null }} Worker
 * @typedef {{ kind: string, count: number, worker: { pid: number, program: string } | null, cause: string,
 *   time: string }} Incident
 * @typedef {{ id: string, state: string, unknown: string | null, workers: Worker[] | null, drift: Address[], driftCount: number,
 *   problem: string | null, baseline: string | null, lastSeen: string, progress: number | null,
 *   stalledMs: number | null, incidents: Incident[], labels: Record<string, string>, trials: number[] }} Replica
 * @typedef {{ host: string, address: string, role: string, problem: string | null }} Instance
 * @typedef {{ revision: number, problem: string | null, replicas: Replica[], baselineWarnings: string[],
 *   instances: Instance[], serviceWarnings: string[], trials: Trial[] }} Fleet
 * @typedef {{ name: string | null, mayWrite: boolean, workspace: string | null, time: string }} Identity
 * @typedef {Record<string, string | string[] | number | boolean | null>} Query
 * @typedef {{ query?: Query, method?: string, body?: unknown, timeoutMs?: number, key?: string }} Options
 * @typedef {{ error: string, code?: string, effect?: string }} Problem
 */

/** The session's storage, so that the token goes with the tab. */
const TOKEN = "mdx-config-token";

export const session = {
  /** Empty for the workspace with no name. */
  workspace: "",
  mayWrite: false,
  /** The service's clock less the browser's. */
  skewMs: 0,
};

export class ApiError extends Error {
  /**
   * @param {number} status 0 if no answer of the service's came.
   * @param {Problem} problem
   */
  constructor(status, { error, code, effect }) {
    super(error);
    this.status = status;
    /** Releases up to 0.2.0 give no code and no effect, so there the status and the words must do. */
    this.code = code ?? (status === 412 ? "precondition-failed" : "");
    this.isEffectUnknown = effect ? effect === "unknown" : status >= 500 && !error.startsWith("nothing was");
  }
}

/** @param {string | null} token */
export function setToken(token) {
  if (token === null) sessionStorage.removeItem(TOKEN);
  else sessionStorage.setItem(TOKEN, token);
}

export function hasToken() {
  return sessionStorage.getItem(TOKEN) !== null;
}

/**
 * A request to a route of the service itself; with a body, a POST unless told otherwise. A file goes as it is.
 * @template T
 * @param {string} path
 * @param {Options} options
 * @returns {Promise<T>}
 */
export async function call(path, options = {}) {
  return (await exchange(path, options)).answer;
}

/**
 * As `call`, with the answer's headers.
 * @param {string} path
 * @param {Options} options
 */
export async function exchange(
  path,
  { query = {}, body, method = body === undefined ? "GET" : "POST", timeoutMs = 30_000, key },
) {
  const given = Object.entries(query).filter(([, value]) => value !== null && value !== "");
  const search = new URLSearchParams(
    given.flatMap(([name, value]) => [value].flat().map((one) => [name, String(one)])),
  );
  const headers = new Headers();
  if (hasToken()) headers.set("authorization", `Bearer ${sessionStorage.getItem(TOKEN)}`);
  if (body !== undefined) headers.set("content-type", "application/json");
  if (key !== undefined) headers.set("idempotency-key", key);
  const content = body instanceof Blob ? body : JSON.stringify(body);
  let response, answer;
  try {
    const signal = AbortSignal.timeout(timeoutMs);
    response = await fetch(`v1${path}?${search}`, { method, headers, body: content, signal });
    answer = await response.json();
  } catch {
    throw new ApiError(0, { error: "The service cannot be reached.", effect: "unknown" });
  }
  if (!response.ok) throw new ApiError(response.status, { error: `The answer was ${response.status}.`, ...answer });
  return { answer, headers: response.headers };
}

/**
 * As `call`, in the chosen workspace.
 * @template T
 * @param {string} path
 * @param {Options} [options]
 * @returns {Promise<T>}
 */
export function scoped(path, options) {
  return call(inWorkspace(path), options);
}

/** @param {string} path */
export function inWorkspace(path) {
  return session.workspace ? `/workspaces/${encodeURIComponent(session.workspace)}${path}` : path;
}

/**
 * Wraps a loader so that an answer which a later request has overtaken is never shown.
 * @template T
 * @param {() => Promise<T>} load
 * @param {(loaded: T) => void} show
 * @returns {() => Promise<void>}
 */
export function latest(load, show) {
  let turns = 0;
  return async () => {
    const turn = ++turns;
    const loaded = await load();
    if (turn === turns) show(loaded);
  };
}
