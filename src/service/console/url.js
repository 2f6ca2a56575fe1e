// What the page shows is in its URL, so that a reload or a link comes back to it.

/** @param {string} name */
export function parameter(name) {
  return new URLSearchParams(location.search).get(name) ?? "";
}

/**
 * @param {string} name
 * @param {string} value Empty to remove it.
 */
export function setParameter(name, value) {
  const url = new URL(location.href);
  if (value === "") url.searchParams.delete(name);
  else url.searchParams.set(name, value);
  history.replaceState(null, "", url);
}

/**
 * Starts an input with a parameter's value, and keeps the parameter in step with it.
 * @param {HTMLInputElement} input
 * @param {string} name
 * @param {() => void} onInput
 */
export function bind(input, name, onInput) {
  input.value = parameter(name);
  input.addEventListener("input", () => {
    setParameter(name, input.value);
    onInput();
  });
}
