// Chooses the view from the URL, keeps it fresh, and says when the server is away.

import { ApiError, forgetToken, get, hasToken, keepToken } from "./api.js";
import { fill, h } from "./dom.js";
import { forgetMarks } from "./marks.js";
import { setTitle } from "./parts.js";
import { View, current } from "./view.js";
import { addressView } from "./views/address.js";
import { alert, alerts } from "./views/alerts.js";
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
import { walletView } from "./views/wallet.js";
import { moment, span } from "./wording.js";

const POLL_MS = 3000;
const QUIET_SECONDS = 120; // a shorter pause in the stream is not shown
const SWAP_MS = 200; // the old view stays this long while the new one loads, so nothing flashes
const VIEWS = new Map(Object.entries({
  "": overview,
  alerts,
  "alerts/": alert,
  communities,
  "communities/": community,
  centrality,
  clusters,
  "clusters/": cluster,
  "nodes/": addressView,
  "trace/": trace,
  "paths/": paths,
  "screen/": screen,
  "transactions/": transactionView,
  "wallets/": walletView,
  labels,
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
  let content = build ? build(view) : [notFound("The dashboard has no such page.")];
  shown = view;
  view.isShown = () => shown === view;
  view.onMissing = (message) => {
    content = [notFound(message)];
    if (shown === view) main.replaceChildren(...content);
  };
  await Promise.race([view.refresh(), new Promise((done) => setTimeout(done, SWAP_MS))]);
  if (shown !== view) return;
  const focused = document.activeElement.id;
  main.replaceChildren(...content);
  for (const tab of document.querySelectorAll("nav a")) {
    tab.ariaCurrent = tab.hash === `#/${view.path[0] ?? ""}` ? "page" : null;
  }
  if (!previous) return;
  window.scrollTo(0, 0);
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

function signIn() {
  const refused = hasToken();
  forgetToken();
  [shown, current.status] = [null, null];
  showHealth("Locked", "");
  setTitle("Sign in");
  const token = h("input", { type: "password", required: true, pattern: " *[!-~]+ *", autocomplete: "current-password" });
  const remember = h("input", { type: "checkbox" });
  return new Promise((done) => {
    const onsubmit = (event) => {
      event.preventDefault();
      keepToken(token.value.trim(), remember.checked);
      done();
    };
    main.replaceChildren(h("form.card.narrow", { onsubmit }, h("h1", "Sign in"),
      h("p.quiet", { role: "alert" }, refused ? "That token was not accepted." : "This streamd asks for its access token."),
      h("input", { hidden: true, autocomplete: "username", value: "streamd" }), // for password managers
      h("label.field", "Token", token), h("label", remember, " Remember it in this browser"),
      h("button.primary", "Open the dashboard")));
    token.focus();
  });
}

async function poll() {
  try {
    current.status = await get("status");
  } catch (error) {
    if (error instanceof ApiError && error.status === 401) return signIn().then(poll);
    const since = answeredAt ? ` What you see is from ${moment(answeredAt)}.` : "";
    return showHealth("Disconnected", "critical", [`${error.message}${since} Trying again…`]);
  }
  answeredAt = Date.now() / 1000;
  const { mode, problems, silent, unseen, silent_seconds: pause } = current.status.stream;
  if (problems.length) showHealth(silent ? `Silent for ${span(pause)}` : "Degraded", "warning", problems);
  else if (pause >= QUIET_SECONDS) showHealth(`Quiet for ${span(pause)}`, "info");
  else if (unseen) showHealth("Live, without traces", "info", [unseen]);
  else showHealth({ live: "Live", demo: "Live demo", replay: "Replay" }[mode], mode === "replay" ? "info" : "good");
  if (shown) shown.refresh();
  else open();
}

wireSearch(document.getElementById("search"));
window.addEventListener("hashchange", open);
for (;;) {
  if (!document.hidden || !shown) await poll();
  await new Promise((done) => setTimeout(done, POLL_MS));
}
