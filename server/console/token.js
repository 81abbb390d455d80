// The bearer token, which is asked for when the server first wants one.

import { find } from "./dom.js";

const KEY = "plait-token";
const dialog = find("#sign-in", HTMLDialogElement);
const input = find("#sign-in input", HTMLInputElement);
const refusal = find("#sign-in .problem", HTMLElement);
const session = find("#session", HTMLButtonElement);

/** @type {(() => void)[]} */
const waiting = [];

export function token() {
  return sessionStorage.getItem(KEY);
}

/**
 * Resolves once there is a token other than the one that was refused.
 * @param {string | null} refused
 * @returns {Promise<void>}
 */
export async function replaceToken(refused) {
  if (token() !== refused && token() !== null) return;
  if (waiting.length === 0) {
    sessionStorage.removeItem(KEY);
    refusal.textContent = "The server does not accept that token.";
    refusal.hidden = refused === null;
    dialog.showModal();
  }
  const replaced = new Promise((resolve) => waiting.push(() => resolve(undefined)));
  showSession();
  await replaced;
}

function showSession() {
  session.textContent = token() === null ? "Sign in" : "Sign out";
  session.hidden = token() === null && waiting.length === 0;
}

find("#sign-in form", HTMLFormElement).addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem(KEY, input.value.trim());
  input.value = "";
  dialog.close();
  waiting.splice(0).forEach((resume) => resume());
  showSession();
});

session.addEventListener("click", () => {
  if (token() === null) return dialog.showModal();
  sessionStorage.clear();
  location.reload();
});

showSession();
