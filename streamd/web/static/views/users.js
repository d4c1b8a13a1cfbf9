// The users: an admin adds them, changes their roles, renews their tokens and removes them.

import { get, keepToken, post, put, remove } from "../api.js";
import { fill, h } from "../dom.js";
import { saving, statusLine, writingForm } from "../forms.js";
import { card, copyButton, empty, heading, note, setTitle, time } from "../parts.js";
import { current } from "../view.js";

const ROLES = ["viewer", "analyst", "admin"];
const roles = (chosen, attributes) => h("select", attributes, ROLES.map((role) => h("option", { selected: role === chosen }, role)));

// The token that was last made. It outlasts the view, which is built anew when the first user signs in.
let issued = null;
window.addEventListener("hashchange", () => { issued = null; });

export function users(view) {
  setTitle("Users");
  const isAdmin = current.session.role === "admin";
  const [status, tokenCard] = [statusLine(), h("section.card.token", { "aria-label": "New token" })];
  const showToken = () => {
    tokenCard.hidden = !issued;
    fill(tokenCard, issued && [h("h2", `The token of ${issued.name}`), h("p", h("code.whole", issued.token), copyButton(issued.token)),
      h("p.quiet", "Copy it now. Only its hash is stored, so it cannot be shown again.")]);
  };
  const issue = (user) => {
    issued = user;
    // Or this page would be locked out before anyone had copied the token.
    if (current.session.method === "none" || (current.session.method === "token" && current.session.name === user.name)) keepToken(user.token, false);
    showToken();
    tokenCard.scrollIntoView({ block: "nearest" });
  };
  showToken();

  // What revokes a token is asked about first, below the list, where no button of it was.
  const confirm = (question, verb, act) => status.replaceChildren(h("form.actions", { onsubmit: saving(view, status, act) },
    h("p", question), h("button.primary", verb), h("button", { type: "button", onclick: () => status.replaceChildren() }, "Cancel")));
  const ask = (...how) => () => {
    confirm(...how);
    status.querySelector("button:last-child").focus();
  };
  const row = ({ name, role, token_time: made, version }) => {
    const path = `users/${encodeURIComponent(name)}`;
    const onchange = (event) => {
      const chosen = event.target.value;
      event.target.value = role;
      ask(`Give ${name} the role ${chosen}?`, "Change the role", () => put(path, { role: chosen }, { version }))();
    };
    return h("li", h("p", h("strong", name), name === current.session.name && h("span.quiet", " (you)")),
      h("p.quiet", "Token from ", time(made)),
      isAdmin ? h("div.actions", { role: "group", "aria-label": name }, roles(role, { "aria-label": "Role", onchange }),
        h("button", { onclick: ask(`The token that ${name} has now will stop working.`, "Make a new token",
          async () => issue(await post(`${path}/token`, {}, { version }))) }, "New token"),
        h("button", { onclick: ask(`${name} will be signed out at once.`, `Remove ${name}`, () => remove(path, { version })) }, "Remove"))
        : h("p", role));
  };
  const list = (found) => {
    // A menu that someone has touched no longer follows its options' attributes.
    queueMicrotask(() => { for (const option of people.querySelectorAll("option[selected]")) option.selected = true; });
    return found.length ? h("ul.entries", found.map(row)) : empty("There are no users.");
  };
  const people = view.live(() => get("users"), list);

  const isFirst = current.session.method === "none";
  const [name, role] = [h("input", { required: true, maxlength: 100, autocomplete: "off" }), roles(isFirst ? "admin" : "analyst", {})];
  const save = async (values) => issue(await post("users", { ...values, name: values.name.trim() }));
  return [
    heading("Users", "Viewers read everything. Analysts also write. Admins also manage users."),
    tokenCard,
    card("Who may sign in", [people, status]),
    isAdmin && card("Add a user", [
      writingForm(view, { name: "user", fields: { name, role }, save },
        h("div.pair", h("label.field", "Name", name), h("label.field", "Role", role)), h("div.actions", h("button.primary", "Add"))),
      note(isFirst && "Once there is a user, this server asks everyone for a token, for good. You will be signed in as the first."),
    ]),
  ].filter(Boolean);
}
