// The search box, and what matches.

import { get } from "../api.js";
import { h } from "../dom.js";
import { address, card, covers, empty, heading, note, setTitle, transaction } from "../parts.js";
import { link } from "../view.js";
import { alertList } from "./alerts.js";
import { caseList } from "./cases.js";
import { communityList, withDrawings } from "./communities.js";

export function wireSearch(form) {
  const input = form.querySelector("input");
  form.onsubmit = (event) => {
    event.preventDefault();
    if (input.value.trim()) location.hash = link(["search", input.value.trim()]);
    form.reset();
    input.blur();
  };
  document.addEventListener("keydown", (event) => {
    if (event.key !== "/" || event.target.matches("input, select, textarea")) return;
    event.preventDefault();
    input.focus();
  });
}

export function search(view) {
  setTitle("Find");
  const most = window.innerWidth < 760 ? 30 : 80;
  const load = async () => {
    const found = await get("find", { q: view.id });
    return { ...found, communities: await withDrawings(found.communities) };
  };
  const results = ({ addresses, transactions, cases, alerts, communities, more, coverage }) => {
    const pages = [
      ...addresses.map(({ node }) => ["nodes", node]), ...transactions.map((id) => ["transactions", id]),
      ...cases.map(({ id }) => ["cases", id]), ...alerts.map(({ id }) => ["alerts", id]), ...communities.map(({ id }) => ["communities", id]),
    ];
    const exact = pages.filter(([, name]) => name === view.id);
    const only = [pages, exact].find((list) => list.length === 1)?.[0];
    if (only && view.isShown()) location.replace(link(only));
    if (!pages.length) return h("section.card", empty([
      "No address, transaction, case or finding starts like this, and no label holds it. If it is a whole address, you can still ",
      h("a", { href: link(["nodes", view.id]) }, "label or watch it"), ".",
    ]), covers(coverage));
    return [
      addresses.length > 0 && card("Addresses", h("ul.names", addresses.map(({ node }) => h("li", address(node, most))))),
      transactions.length > 0 && card("Transactions", h("ul.names", transactions.map((id) => h("li", transaction(id, most))))),
      cases.length > 0 && card("Cases", caseList(cases)),
      alerts.length > 0 && card("Alerts", alertList(alerts)),
      communities.length > 0 && card("Communities", communityList(communities)),
      more && note("There may be more; type more of it."),
      covers(coverage),
    ];
  };
  return [
    heading("Find", ["What starts with ", h("code.whole", view.id), ", or has it in its label"]),
    view.live(load, results, { seconds: Infinity, selector: "div.stack" }),
  ];
}
