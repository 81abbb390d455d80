import js from "@eslint/js";

export default [
  js.configs.recommended,
  {
    languageOptions: { globals: { console: "readonly", fetch: "readonly", structuredClone: "readonly" } },
    rules: { eqeqeq: "error", "prefer-const": "error" },
  },
];
