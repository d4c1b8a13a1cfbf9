// Talks to the JSON API. URLs are relative, so the dashboard works under any path of a proxy.

import { h } from "./dom.js";

const TOKEN = "streamd-token";
const TIMEOUT_MS = 20000;
const DOWNLOAD_TIMEOUT_MS = 180000; // a file may wait for its turn

/** `status` is the HTTP status, or 0 if no answer came. A stale write has `changes`, and the latest `version`. */
export class ApiError extends Error {
  constructor(status, message, { changes, version } = {}) {
    super(message);
    Object.assign(this, { status, changes, version });
  }
}

const keptToken = () => sessionStorage.getItem(TOKEN) ?? localStorage.getItem(TOKEN);
export const hasToken = () => Boolean(keptToken());
let lastWrite = null;

export function keepToken(token, remember) {
  forgetToken();
  (remember ? localStorage : sessionStorage).setItem(TOKEN, token);
}

export function forgetToken() {
  localStorage.removeItem(TOKEN);
  sessionStorage.removeItem(TOKEN);
}

export function query(parameters) {
  const pairs = Object.entries(parameters).flatMap(([name, values]) =>
    [values].flat().filter((value) => value != null && value !== "").map((value) => [name, value]));
  return pairs.length ? `?${new URLSearchParams(pairs)}` : "";
}

async function request(path, parameters, options = {}) {
  const token = keptToken();
  const response = await fetch(`api/v1/${path}${query(parameters)}`, {
    signal: AbortSignal.timeout(TIMEOUT_MS),
    ...options,
    headers: token ? { Authorization: `Bearer ${token}` } : {},
  }).catch(() => {
    throw new ApiError(0, "streamd does not answer.");
  });
  if (response.ok) return response;
  if (response.status === 401 && !options.method) {
    // A write that is under way may be replacing this page's own token.
    await Promise.allSettled([lastWrite]);
    await new Promise((done) => setTimeout(done));
    if (keptToken() !== token) return request(path, parameters, options);
  }
  const body = await response.json().catch(() => ({}));
  throw new ApiError(response.status, body.detail ?? `The server answered ${response.status}.`, body);
}

export const get = async (path, parameters = {}) => (await request(path, parameters)).json();

const sending = (method) => (path, body, parameters = {}) => {
  const json = new Blob([JSON.stringify(body)], { type: "application/json" });
  lastWrite = request(path, parameters, { method, body: json }).then((response) => response.json());
  return lastWrite;
};
export const put = sending("PUT");
export const post = sending("POST");

export const remove = (path, parameters) => request(path, parameters, { method: "DELETE" });

/** A plain link could not carry the token. */
export async function download(path, parameters) {
  const response = await request(path, parameters, { signal: AbortSignal.timeout(DOWNLOAD_TIMEOUT_MS) });
  const name = response.headers.get("Content-Disposition").match(/filename="(.+)"/)[1];
  const href = URL.createObjectURL(await response.blob());
  h("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), TIMEOUT_MS);
}
