// A wallet: the addresses that spent together, and the transactions that link them.

import { get } from "../api.js";
import { pageOf, paged } from "../controls.js";
import { h } from "../dom.js";
import { address, card, empty, heading, note, setTitle, transaction } from "../parts.js";
import { link } from "../view.js";
import { addresses, count, short } from "../wording.js";

const WALLET_ROWS = 6;

export function walletCard({ node, wallet: found }) {
  if (!found) return null;
  if (found.size === 1) return card("Wallet", h("p.quiet", "It has not spent together with another address."));
  const some = (items, total, show) => h("ul.names", items.slice(0, WALLET_ROWS).map((item) => h("li", show(item))),
    total > WALLET_ROWS && h("li.quiet", `and ${count(total - WALLET_ROWS)} more`));
  return card("Wallet", [
    h("div.pair",
      h("div", h("h3.quiet", "Spent together with"), some(found.addresses.slice(1), found.size - 1, (name) => address(name))),
      h("div", h("h3.quiet", "Linked by"), some(found.transactions, found.links, (id) => transaction(id)))),
    note("Spending together suggests one owner. CoinJoins are left out, but one wrong link can still join two."),
  ], h("a", { href: link(["wallets", node]) }, `${found.truncated ? "At least " : ""}${addresses(found.size)}`));
}

export function walletView(view) {
  setTitle(`Wallet of ${short(view.id)}`);
  const load = view.shared(() => get("wallet", { node: view.id }), 30);
  const listed = (field, show) => paged(view, async (offset) => pageOf((await load())[field], offset, 25),
    (page, turner) => [page.total ? h("ul.names", page.items.map((item) => h("li", show(item, 36)))) : empty("None."), turner]);
  return [
    view.live(load, (found) => heading(`Wallet of ${found.truncated ? "at least " : ""}${addresses(found.size)}`,
      ["Those that spent together with ", address(view.id), ", directly or through others. ", found.coverage.summary]), { essential: true }),
    h("div.halves", card("Addresses", listed("addresses", address)), card("Linking transactions", listed("transactions", transaction))),
  ];
}
