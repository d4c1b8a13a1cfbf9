// Signing in and out, and the menu that says who is signed in.

import { forgetToken, hasToken, keepToken } from "./api.js";
import { fill, h } from "./dom.js";
import { setTitle } from "./parts.js";

const menu = document.getElementById("account");
document.addEventListener("click", (event) => {
  if (!event.target.closest("#account summary")) menu.open = false;
});
menu.onkeydown = (event) => {
  if (event.key === "Escape") menu.open = false;
};

/** Without a session the menu is hidden. */
export function showAccount(session) {
  menu.hidden = !session;
  if (!session) return fill(menu);
  const { name, role, method, sign_out_url: url } = session;
  // Loading the page anew drops all that it holds. Drafts stay, for whoever typed them.
  const signOut = () => {
    forgetToken();
    if (url) location.assign(url);
    else location.reload();
  };
  return fill(menu, h("summary", method === "none" ? "Team" : name), h("div.card",
    h("p.quiet", method === "none" ? "Nobody is asked to sign in." : `Signed in as ${name} (${role}).`),
    h("a", { href: "#/audit" }, "Audit trail"), role === "admin" && h("a", { href: "#/users" }, "Users"),
    (method === "token" || url) && h("button", { onclick: signOut }, "Sign out")));
}

/** Shows a form in `main`, and resolves when someone has typed a token. */
export function signIn(main, refusal) {
  let reason = hasToken() ? "That token was not accepted." : "This streamd asks for your token.";
  if (refusal.status === 403) reason = refusal.message;
  forgetToken();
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
      h("p.quiet", { role: "alert" }, reason),
      h("input", { hidden: true, autocomplete: "username", value: "streamd" }), // for password managers
      h("label.field", "Token", token), h("label", remember, " Remember it in this browser"),
      h("button.primary", "Open the dashboard")));
    token.focus();
  });
}
