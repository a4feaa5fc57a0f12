// `make lint` runs ESLint from `wonderboom/`, which these paths are relative to.
import js from "@eslint/js";
import globals from "globals";

export default [
  js.configs.recommended,
  { files: ["tests/tools/**/*.js"], languageOptions: { globals: globals.node } },
  { files: ["dashboard/assets/*.js", "tests/tools/dashboard.js"], languageOptions: { globals: globals.browser } },
];
