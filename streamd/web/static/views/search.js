// The search box, and the addresses that match.

import { get } from "../api.js";
import { h } from "../dom.js";
import { address, empty, heading, note, setTitle } from "../parts.js";
import { link } from "../view.js";

const MAX_MATCHES = 10;

export function wireSearch(form) {
  const input = form.querySelector("input");
  form.onsubmit = (event) => {
    event.preventDefault();
    if (input.value.trim()) location.hash = link(["search", input.value.trim()]);
    form.reset();
  };
  document.addEventListener("keydown", (event) => {
    if (event.key !== "/" || event.target.matches("input, select")) return;
    event.preventDefault();
    input.focus();
  });
}

export function search(view) {
  setTitle("Search");
  const results = (matches) => {
    const only = matches.length === 1 || matches[0]?.node === view.id;
    if (only && view.isShown()) location.replace(link(["nodes", matches[0].node]));
    if (!matches.length) return empty("No address in the window starts like this. Upper and lower case differ.");
    return [
      h("ul.names", matches.map((match) => h("li", address(match, window.innerWidth < 760 ? 30 : 80)))),
      matches.length === MAX_MATCHES && note("There may be more; type more of the address."),
    ];
  };
  return [
    heading("Search", ["Addresses that start with ", h("code.whole", view.id)]),
    view.live(() => get("search", { prefix: view.id }), results, { seconds: Infinity, selector: "section.card" }),
  ];
}
