// Amounts, times and names as people read them. wording.py does the same for the report.

export const count = (value) => value.toLocaleString("en-US");
export const counted = (value, one, many = `${one}s`) => `${count(value)} ${value === 1 ? one : many}`;
export const addresses = (value) => counted(value, "address", "addresses");
export const title = (name) => name[0].toUpperCase() + name.slice(1).replaceAll("_", " ");

/** About four significant digits, and every digit before the point. */
export function amount(value, unit = "") {
  if (value == null) return "–";
  const size = Math.abs(value);
  const decimals = size ? Math.max(0, 3 - Math.floor(Math.log10(size))) : 0;
  const text = size && (size < 1e-8 || size >= 1e15)
    ? value.toPrecision(3)
    : value.toLocaleString("en-US", { maximumFractionDigits: decimals });
  return `${text} ${unit}`.trim();
}

export function percent(share) {
  if (share > 0 && share < 0.001) return "<0.1%";
  return `${(100 * share).toFixed(share < 0.1 || (share > 0.99 && share < 0.9995) ? 1 : 0)}%`;
}

export function moment(seconds) {
  const date = new Date(seconds * 1000);
  if (Number.isNaN(date.getTime())) return `${seconds} s`;
  return `${date.toISOString().slice(0, -5).replace("T", " ")} UTC`;
}

export function span(seconds) {
  const units = [[86400, "day"], [3600, "hour"], [60, "minute"]];
  const [size, unit] = units.find(([length]) => seconds >= 2 * length) ?? [1, "second"];
  return counted(Math.round(seconds / size), unit);
}

export function short(name, most = 14) {
  const letters = [...name];
  if (letters.length <= most) return name;
  return `${letters.slice(0, most - 7).join("")}…${letters.slice(-5).join("")}`;
}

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
