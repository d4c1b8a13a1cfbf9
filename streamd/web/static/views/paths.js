// Did one address's money reach another?

import { get } from "../api.js";
import { dates, exportButtons } from "../controls.js";
import { h } from "../dom.js";
import { graphPanel } from "../graph.js";
import { address, badge, card, covers, heading, note, sentence, setTitle } from "../parts.js";
import { pathList } from "../transfers.js";
import { current, link } from "../view.js";
import { short } from "../wording.js";

const SECONDS = 30;
const [FEW_PATHS, MOST_PATHS] = [25, 200];

/** Whether a search followed all of the money, so that its no is not in doubt. */
export const sawAll = (limits) => !limits.truncated && limits.at_services + limits.at_hubs + limits.unfollowed + limits.unseen < 1e-6;

const verdict = ({ coverage, limits }) =>
  (coverage.incomplete.length ? badge("Incomplete", "warning") : badge("No", sawAll(limits) ? "good" : ""));

export function reachForm(view) {
  const to = h("input", { required: true, value: view.parameters.get("to"), placeholder: "Another address", autocomplete: "off", spellcheck: "false" });
  const onsubmit = (event) => {
    event.preventDefault();
    location.hash = link(["paths", view.id], { to: to.value.trim(), ...view.period });
  };
  return h("form.actions.reach", { onsubmit }, h("label.filter", "Did its money reach", to), h("button", "Find paths"));
}

export function paths(view) {
  const [node, to] = [view.id, view.parameters.get("to")];
  setTitle(`Paths from ${short(node)}`);
  const limit = view.parameters.has("all") ? MOST_PATHS : FEW_PATHS;
  const selection = { node, to, stops: limit, ...view.period };
  const controls = h("div.toolbar", reachForm(view), dates(view));
  if (!to) return [heading("Paths", ["From ", address(node, 30)]), controls];
  const unanswered = (error) => {
    if (![404, 422].includes(error.status)) throw error;
    return { paths: [], refusal: error.message };
  };
  const load = view.shared(() => get("paths", { node, to, limit, ...view.period }).catch(unanswered), SECONDS);
  const drawing = card("Drawing", graphPanel(view, selection, SECONDS));
  drawing.hidden = true;
  const answer = (found) => {
    drawing.hidden = !found.paths.length;
    if (found.refusal) {
      return [
        heading(["Did the money get there? ", badge("Not known", "warning")], ["From ", address(node, 30), " to ", address(to, 30)]),
        h("p.lead", "Nothing could be searched: ", sentence(found.refusal, 24)), covers(current.status.kept),
      ];
    }
    return [
      heading(["Did the money get there? ", found.amount > 0 ? badge("Yes", "critical") : verdict(found)],
        ["From ", address(node, 30), " to ", address(to, 30)], found.paths.length > 0 && exportButtons(selection)),
      h("p.lead", sentence(found.summary, 24)), note(found.limits.summary), covers(found.coverage),
    ];
  };
  return [
    view.live(load, answer),
    controls,
    drawing,
    view.live(() => load().catch(() => null), (found) => found?.paths.length > 0 && card("Paths, in time order", [
      pathList(found.paths, found.amount),
      found.paths.length === limit && note(limit === FEW_PATHS
        ? h("a", { href: view.with({ all: 1 }) }, `Show up to ${MOST_PATHS} paths`)
        : h("a", { href: link(["trace", node], view.period) }, "Its trace lists every transfer that carried the money")),
    ])),
  ];
}
