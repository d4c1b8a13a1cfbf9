// Screening: which watched sources an address's money came from.

import { get } from "../api.js";
import { dates } from "../controls.js";
import { h } from "../dom.js";
import { address, badge, card, heading, meter, money, note, sentence, setTitle, table } from "../parts.js";
import { pathList, transferTable } from "../transfers.js";
import { sawAll } from "./paths.js";
import { count, counted, percent, short } from "../wording.js";

export function screen(view) {
  const node = view.id;
  setTitle(`Screening of ${short(node)}`);
  const load = view.shared(() => get("screen", { node, ...view.period }), 30);
  const everyAsset = (found) => [found, ...found.other_assets];
  const isExposed = (found) => found.sources.length + found.earlier.length > 0;
  const verdict = (found) => {
    if (everyAsset(found).some(isExposed)) return badge("exposed", "critical");
    if (found.watched) return badge("watched itself", "critical");
    return badge("no watched source found", everyAsset(found).every((each) => sawAll(each.limits)) ? "good" : "");
  };
  const answer = (found) => [
    heading(["Screening ", verdict(found)],
      address(node, 30)),
    everyAsset(found).map((each) => [h("p.lead", sentence(each.summary, 24)), note(each.limits.summary)]),
  ];
  return [
    view.live(load, answer, { essential: true }),
    h("div.toolbar", dates(view)),
    view.live(load, (found) => everyAsset(found).map(sources), { selector: "div.stack" }),
  ];
}

function sources({ node, sources: found, source_count: total, earlier }) {
  const headed = (name, source, content) => h("section.card", { "aria-label": `${name} ${source}` },
    h("div.card-head", h("h2", `${name} `, address(source, 30))), content);
  return [
    found.length > 0 && card("Watched sources", [
      table(["Source", "Share", ">Amount", ">Hops"], found.map((source) => [
        address(source.node), h("span.score", meter(source.share), percent(source.share)), money(source.amount, node), count(source.hops),
      ])),
      total > found.length && note(`The largest ${found.length} of ${count(total)}.`),
    ]),
    found.map((source) => headed("Paths from", source.node, pathList(source.paths, source.amount))),
    earlier.map(({ origin, received, hops, path }) => headed("Seen earlier from", origin, [
      h("p", money(received, node), ` over ${counted(hops, "hop")}, recorded as it happened. The search of the window does not list this source.`),
      transferTable(path),
    ])),
  ];
}
