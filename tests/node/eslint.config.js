import js from "@eslint/js";

export default [
  js.configs.recommended,
  {
    languageOptions: { globals: { console: "readonly", fetch: "readonly", structuredClone: "readonly" } },
    rules: { eqeqeq: "error", "prefer-const": "error" },
  },
  // The type checker knows the browser's names, and finds any that is undefined.
  { files: ["console/*.js"], rules: { "no-undef": "off" } },
];
