// The label of every address that is shown. Views name addresses, and their marks follow.

import { get } from "./api.js";

const QUERY_LENGTH = 4000; // of one request's names, well within what proxies take
const NAMES_AT_ONCE = 200;
const known = new Map();
const wanted = new Set();
let loading = Promise.resolve();

/** `{label, watched, service}`; nothing until `loadMarks` has asked for it. */
export function marksOf(name) {
  if (!known.has(name)) wanted.add(name);
  return known.get(name) ?? {};
}

export const forgetMarks = () => known.clear();

/** Fetches what `marksOf` lacked, and says whether it lacked anything. */
export async function loadMarks() {
  const names = [...wanted];
  wanted.clear();
  if (!names.length) return false;
  loading = loading.then(() => Promise.all(batches(names.filter((name) => !known.has(name))).map(async (node) => {
    const found = await get("marks", { node }).catch(() => []);
    found.forEach((marks, at) => known.set(node[at], marks)); // the answer may spell a name otherwise
  })));
  await loading;
  return true;
}

function batches(names) {
  const all = [];
  let length = Infinity;
  for (const name of names) {
    const size = encodeURIComponent(name).length + 6;
    if (size > QUERY_LENGTH) continue;
    if (length + size > QUERY_LENGTH || all.at(-1).length === NAMES_AT_ONCE) [length] = [0, all.push([])];
    all.at(-1).push(name);
    length += size;
  }
  return all;
}
