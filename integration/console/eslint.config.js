import js from "@eslint/js";
import globals from "globals";

// The paths are from the project's root, where `run` starts ESLint.
export default [
  js.configs.recommended,
  { files: ["src/**/*.js"], languageOptions: { globals: globals.browser } },
  { files: ["integration/**/*.js"], languageOptions: { globals: { ...globals.node, ...globals.browser } } },
];
