// One transaction: its inputs and outputs, what spent them, and the findings that it is part of.

import { get } from "../api.js";
import { pageOf, paged } from "../controls.js";
import { h } from "../dom.js";
import {
  address, badge, card, copyButton, covers, dotted, exactMoney, explorerLink, heading, limitNote, note, setTitle, table, time, transaction,
} from "../parts.js";
import { transferTable } from "../transfers.js";
import { current, link } from "../view.js";
import { count, short } from "../wording.js";
import { alertList } from "./alerts.js";
import { bridgeCard } from "./bridge.js";
import { communityList, withDrawings } from "./communities.js";

const ROWS = 12;

const exact = (value) => (value == null ? h("span.quiet", "unknown") : exactMoney(value));

export function transactionView(view) {
  setTitle(`Transaction ${short(view.id)}`);
  const load = view.shared(() => get("transactions", { id: view.id }), 5);
  const listed = (field, render) => paged(view, async (offset) => {
    const found = await load();
    return { ...pageOf(found[field], offset, ROWS), change: found.change };
  }, render);
  const coins = h("div.halves.coins", { hidden: true },
    card("Inputs", listed("inputs", inputs)), card("Outputs", listed("outputs", outputs)));
  const transfers = card("Transfers", listed("transfers", (page, pager) => [transferTable(page.items), pager]));
  const bridge = bridgeCard(view, load);
  const header = (found) => {
    coins.hidden = !found.outputs.length;
    transfers.hidden = !coins.hidden;
    bridge.hidden = !coins.hidden || !found.is_whole;
    return summary(found);
  };
  return [
    view.live(load, header, { essential: true }),
    coins,
    transfers,
    h("div.halves",
      card("Alerts", view.live(load, (found) => [
        alertList(found.alerts, "No alert holds it."), found.more_findings && note("Further findings hold it too."),
      ])),
      card("Communities", view.live(async () => withDrawings((await load()).communities),
        (items) => communityList(items, "No community holds it.")))),
    bridge,
  ];
}

function summary({ id, time: seconds, block, confirmed, coinjoin, fee, outputs: paid, is_whole: isWhole, coverage }) {
  const template = current.status.transaction_url;
  const place = block?.height != null ? `block ${count(block.height)}` : paid.length > 0 && (confirmed ? "confirmed" : "unconfirmed");
  return [
    heading(["Transaction ", h("code.whole", id), copyButton(id), coinjoin && badge("CoinJoin", "warning")],
      dotted(time(seconds), block?.hash ? h("span", { title: block.hash }, place || `block ${short(block.hash)}`) : place,
        fee != null && ["fee ", exact(fee)], template && explorerLink(template, id, "Block explorer")),
      isWhole && h("a.button.primary", { href: link(["screen", id], { of: "transaction" }) }, "Screen")),
    !isWhole && limitNote("It has left the window. These are the transfers of it that findings keep as evidence."),
    covers(coverage),
  ];
}

function inputs(page, pager) {
  if (!page.total) return h("p.empty", "None: it makes new coins.");
  return [table(["Address", ">Amount", "Spends an output of"], page.items.map((row) => [
    row.address == null ? h("span.quiet", "unknown") : address(row.address, 14), exact(row.amount),
    row.spends == null ? h("span.quiet", "one not seen") : [transaction(row.spends, 14), h("span.quiet", ` #${row.index}`)],
  ])), pager];
}

function outputs({ change, ...page }, pager) {
  return [table(["Address", ">Amount", "Spent by"], page.items.map((row) => [
    [h("span.quiet", `#${row.index} `), row.address == null ? h("span.quiet", "no address") : address(row.address, 14),
      row.index === change?.index && [" ", badge("likely change", "labelled")]], exact(row.amount),
    row.spender == null ? h("span.quiet", "none seen") : transaction(row.spender, 14),
  ])), pager, change && note(change.index == null ? `No output is taken for change: ${change.reason}.`
    : `Output #${change.index} is likely change: ${change.reason}. No wallet or trace rests on this guess.`)];
}
