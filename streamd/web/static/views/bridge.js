// Linking a transaction that pays into a bridge to its payout on another chain.

import { get, put, remove } from "../api.js";
import { h } from "../dom.js";
import { mayWrite, saving, statusLine, writingForm } from "../forms.js";
import { address, card, money, note, transaction } from "../parts.js";

export function bridgeCard(view, load) {
  const field = (placeholder, value) => h("input", { required: true, placeholder, value, autocomplete: "off", spellcheck: "false" });
  const [deposit, payout] = [field("Its id", view.id), field("Its id on the other chain")];
  const status = statusLine();
  const save = (values) => put("bridges", values);
  const links = async () => {
    const ids = new Set((await load()).transfers.map((row) => row.id));
    return (await get("bridges")).filter((link) => ids.has(link.deposit.id) || ids.has(link.payout.id));
  };
  const end = (row) => [money(row.weight, row.target), " to ", address(row.target), " in ", transaction(row.id)];
  const linked = (link) => h("form.actions", { onsubmit: saving(view, status, () => remove("bridges", { deposit: link.deposit.id })) },
    h("p", end(link.deposit), " goes on as ", end(link.payout), "."), mayWrite() && h("button", "Unlink"));
  return card("Bridge", [
    view.live(links, (found) => found.map(linked)),
    status,
    writingForm(view, { name: `bridge/${view.id}`, fields: { deposit, payout }, save },
      h("div.actions.reach.bridge", h("label.filter", "Deposit", deposit), h("label.filter", "Payout", payout), h("button", "Link"))),
    note(mayWrite() ? "If this pays into a bridge, name the payout: traces, paths and screening then go on from there."
      : "An analyst can link a payment into a bridge to its payout."),
  ]);
}
