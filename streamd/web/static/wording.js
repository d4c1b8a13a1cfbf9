// Amounts, times and names as people read them. connectors/wording.py gives the same text.

export const count = (value) => value.toLocaleString("en-US");
export const counted = (value, one, many = `${one}s`) => `${count(value)} ${value === 1 ? one : many}`;
export const addresses = (value) => counted(value, "address", "addresses");
export const title = (name) => name[0].toUpperCase() + name.slice(1).replaceAll("_", " ");

/** Rounds the exact binary value, ties to even, as Python does. */
const rounded = (value, options) =>
  new Intl.NumberFormat("en-US", { roundingMode: "halfEven", ...options }).format(value.toFixed(100));
const fixed = (value, decimals) => rounded(value, { maximumFractionDigits: decimals });

/** Four significant digits or every whole one. Only extreme values get an exponent. */
export function amount(value, unit = "") {
  if (value == null) return "–";
  const [size, [digits, exponent]] = [Math.abs(value), value.toExponential(3).split("e")];
  const text = size && (size < 1e-8 || size >= 1e15)
    ? `${Number(digits)}e${exponent}`
    : fixed(value, Math.max(0, 3 - Number(exponent)));
  return `${text} ${unit}`.trim();
}

/** Every digit that a float holds, for tables that people check against a ledger. */
export const exact = (value, unit = "") => `${value.toLocaleString("en-US", { maximumSignificantDigits: 15 })} ${unit}`.trim();

/** Whole percent, with a decimal where that would read as nothing or as all. */
export function percent(share) {
  if (share < 0.0095) return `${amount(Number(rounded(100 * share, { maximumSignificantDigits: 1 })))}%`;
  return `${fixed(100 * share, share >= 0.995 && share < 0.9995 ? 1 : 0)}%`;
}

export function moment(seconds) {
  if (seconds === 0) return "an unknown time"; // what an input without times gets
  const date = new Date(Math.floor(seconds) * 1000);
  if (!(date.getUTCFullYear() >= 1 && date.getUTCFullYear() <= 9999)) return amount(seconds, "s");
  return `${date.toISOString().slice(0, -5).replace("T", " ")} UTC`;
}

export function span(seconds) {
  const units = [[86400, "day"], [3600, "hour"], [60, "minute"]];
  const [size, unit] = units.find(([length]) => seconds >= 2 * length) ?? [1, "second"];
  return counted(Number(rounded(seconds / size, { maximumFractionDigits: 0, useGrouping: false })), unit);
}

export function short(name, most = 14) {
  const letters = [...name];
  if (letters.length <= most) return name;
  return `${letters.slice(0, most - 7).join("")}…${letters.slice(-5).join("")}`;
}

export const FATES = {
  at_services: "Reached services",
  at_likely_services: "Reached likely services",
  resting: "Rests at addresses",
  not_followed: "Not followed further",
  unseen: "Unseen, for lack of call traces",
  fees: "Paid as fees",
  no_address: "Paid to no address",
  diluted: "Split too finely to follow",
};

export const MEASURES = {
  markov: "How widely an address scatters money, in bits: one more bit is twice as many likely ends.",
  path: "How widely flow from an address spreads along paths that never revisit a node, in bits.",
  flow: "How widely an address's money spreads when it is split as it was really paid, in bits.",
  density: "How dense an address's neighbourhood is, as an entropy.",
  clique: "How much an address takes part in cliques.",
  influence: "How much an address counts when edges are sampled by their sign.",
  trust: "How much an address counts when the enemy of an enemy is no friend.",
  topic: "How much an address counts when sampling leans towards tagged addresses.",
  tour: "How often the walker's accepted tours pass through an address.",
};
