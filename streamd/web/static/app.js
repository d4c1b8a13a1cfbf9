// Chooses the view from the URL, keeps it fresh, and says when the server is away.

import { showAccount, signIn } from "./account.js";
import { get } from "./api.js";
import { inForce } from "./controls.js";
import { fill, h } from "./dom.js";
import { forgetMarks } from "./marks.js";
import { View, current, isReplay } from "./view.js";
import { addressView, transfersView } from "./views/address.js";
import { alert, alerts } from "./views/alerts.js";
import { audit } from "./views/audit.js";
import { caseView } from "./views/case.js";
import { cases, newCase } from "./views/cases.js";
import { centrality } from "./views/centrality.js";
import { cluster, clusters } from "./views/clusters.js";
import { communities, community } from "./views/communities.js";
import { labels } from "./views/labels.js";
import { overview } from "./views/overview.js";
import { paths } from "./views/paths.js";
import { screen } from "./views/screen.js";
import { search, wireSearch } from "./views/search.js";
import { trace } from "./views/trace.js";
import { transactionView } from "./views/transaction.js";
import { users } from "./views/users.js";
import { walletView } from "./views/wallet.js";
import { moment, span } from "./wording.js";

const POLL_MS = 3000;
const QUIET_SECONDS = 120; // a shorter pause in the stream is not shown
const SWAP_MS = 200; // the old view stays this long while the new one loads, so nothing flashes
const VIEWS = new Map(Object.entries({
  "": overview,
  cases,
  "cases/": caseView,
  "new-case": newCase,
  alerts,
  "alerts/": alert,
  communities,
  "communities/": community,
  centrality,
  clusters,
  "clusters/": cluster,
  "nodes/": addressView,
  "transfers/": transfersView,
  "trace/": trace,
  "paths/": paths,
  "screen/": screen,
  "transactions/": transactionView,
  "wallets/": walletView,
  labels,
  audit,
  users,
  "search/": search,
}));

const main = document.querySelector("main");
let shown = null;
let answeredAt = null;

const notFound = (message) => h("section.card.narrow",
  h("h1", "Not found"), h("p.quiet", message), h("a", { href: "#/" }, "Back to the overview"));

async function open() {
  if (!current.status) return;
  const [previous, view] = [shown, new View(location.hash)];
  forgetMarks();
  const build = VIEWS.get(`${view.path[0] ?? ""}${view.id ? "/" : ""}`);
  let content = build ? [...inForce(view), ...build(view)] : [notFound("The dashboard has no such page.")];
  shown = view;
  view.isShown = () => shown === view;
  view.onMissing = (message) => {
    content = [notFound(message)];
    if (shown === view) main.replaceChildren(...content);
  };
  await Promise.race([view.refresh(), new Promise((done) => setTimeout(done, SWAP_MS))]);
  if (shown !== view) return;
  const focused = document.activeElement.id;
  // With another filter it is the same page, and keeps its place while its parts load.
  const stays = String(previous?.path) === String(view.path) && (previous.offset === view.offset || !view.offset);
  main.style.minHeight = stays ? `${scrollY + innerHeight - main.offsetTop}px` : "";
  main.replaceChildren(...content);
  for (const tab of document.querySelectorAll("nav a")) {
    tab.ariaCurrent = tab.hash === `#/${view.path[0] ?? ""}` ? "page" : null;
  }
  if (!previous) return;
  if (!stays) window.scrollTo(0, 0);
  if (document.activeElement.closest("#search")) return; // someone began to type while it loaded
  ((focused && document.getElementById(focused)) || main).focus({ preventScroll: true });
}

function showHealth(text, tone, problems = []) {
  const health = document.getElementById("health");
  health.className = `badge ${tone}`;
  fill(health, text);
  fill(document.getElementById("banner"), problems.map((problem) => h(`p.${tone}`, problem)));
  main.classList.toggle("stale", tone === "critical");
}

/** Nothing that the last user could see stays on the page. */
function lock() {
  [shown, current.status] = [null, null];
  showHealth("Locked", "");
  showAccount(null);
}

/** Catch up with a new server, another user or role, or what others have written. */
function follow(session) {
  const before = current.session;
  current.session = session;
  showAccount(session);
  if (before.server && before.server !== session.server) location.reload();
  else if (!shown || before.name !== session.name || before.role !== session.role) open();
  else if (isReplay() && before.notes_version !== session.notes_version) shown.reload();
  else shown.refresh();
}

async function poll() {
  let session;
  try {
    session = await get("session");
    current.status = await get("status");
  } catch (error) {
    if ([401, 403].includes(error.status)) {
      lock();
      return signIn(main, error).then(poll);
    }
    const since = answeredAt ? ` What you see is from ${moment(answeredAt)}.` : "";
    return showHealth("Disconnected", "critical", [`${error.message}${since} Trying again…`]);
  }
  answeredAt = Date.now() / 1000;
  const { mode, problems, silent, unseen, silent_seconds: pause } = current.status.stream;
  if (problems.length) showHealth(silent ? `Silent for ${span(pause)}` : "Degraded", "warning", problems);
  else if (pause >= QUIET_SECONDS) showHealth(`Quiet for ${span(pause)}`, "info");
  else if (unseen) showHealth("Live, without traces", "info", [unseen]);
  else showHealth({ live: "Live", demo: "Live demo", replay: "Replay" }[mode], mode === "replay" ? "info" : "good");
  return follow(session);
}

wireSearch(document.getElementById("search"));
window.addEventListener("hashchange", open);
for (;;) {
  if (!document.hidden || !shown) await poll();
  await new Promise((done) => setTimeout(done, POLL_MS));
}
