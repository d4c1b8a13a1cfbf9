// Screening: the verdict on an address or a payment, and the risky addresses behind it.

import { get } from "../api.js";
import { dates } from "../controls.js";
import { h } from "../dom.js";
import { address, badge, card, covers, heading, meter, money, note, sentence, setTitle, table, transaction } from "../parts.js";
import { pathList } from "../transfers.js";
import { link } from "../view.js";
import { count, counted, percent, short, title } from "../wording.js";

const TONES = { exposed: "critical", incomplete: "warning", clear: "good" };

/** `#/screen/ADDRESS`, or `#/screen/ID?of=transaction`. */
export function screen(view) {
  const isPayment = view.parameters.get("of") === "transaction";
  setTitle(`Screening of ${short(view.id)}`);
  const load = view.shared(() => get("screen", isPayment ? { transaction: view.id } : { node: view.id, ...view.period }), 30);
  const answer = (found) => [
    heading(["Screening ", badge(found.verdict, TONES[found.verdict])],
      isPayment ? ["The payment ", transaction(view.id, 30)] : address(view.id, 30)),
    [...new Set([found.verdict !== "exposed" && found.summary, ...found.reasons])].filter(Boolean)
      .map((text) => h("p.lead", sentence(text, 24))),
    covers(found.coverage),
  ];
  const sides = (found) => [
    [found, ...found.other_assets].map((each) => side(each, "Received", "from")),
    found.outgoing.map((each) => side(each, "Paid", "to")),
  ];
  return [
    view.live(load, answer, { essential: true }),
    h("div.toolbar", !isPayment && dates(view)),
    view.live(load, sides, { selector: "div.stack" }),
  ];
}

function side({ node, total, categories, sources, source_count: all, limits }, verb, way) {
  if (!total) return null;
  const share = (value) => h("span.score", meter(value), percent(value));
  const headed = (label, name, content) => h("section.card", { "aria-label": label }, h("div.card-head", h("h2", name)), content);
  return [
    headed(`${verb} by ${node}`, [`${verb} `, money(total, node), " ", h("span.quiet", "by ", address(node))], [
      table([title(way), "Share", ">Amount"], Object.entries(categories).filter(([, value]) => value > 0).map(([name, value]) =>
        [title(name), share(value), money(value * total, node)])),
      note([limits.summary, " ", h("a", { href: link(["trace", node], { direction: way === "from" ? "backward" : "forward" }) },
        "Its trace lists every end and transfer.")]),
    ]),
    sources.length > 0 && card("Risky addresses", [
      table(["Address", "Share", ">Amount"], sources.map((source) => [
        [address(source.node), h("p.quiet", `${title(source.category)}, ${counted(source.hops, "hop")} away`)],
        share(source.share), money(source.amount, node),
      ])),
      all > sources.length && note(`The largest ${sources.length} of ${count(all)}.`),
    ]),
    sources.map((source) => headed(`Paths ${way} ${source.node}`, [`Paths ${way} `, address(source.node, 30)],
      pathList(source.paths, source.amount, node))),
  ];
}
