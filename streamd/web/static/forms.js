// Forms that write. They keep drafts, write once for a double click, and show what a stale write missed.

import { changeList } from "./changes.js";
import { h } from "./dom.js";
import { current } from "./view.js";
import { count } from "./wording.js";

const REPEAT_MS = 700; // the same button again within this time, with nothing typed, is a double click
const presses = new WeakMap(); // the last one, by the element that shows its status
const newest = new Map(); // forms, by the key of their draft

export const mayWrite = () => current.session.role !== "viewer";
export const statusLine = () => h("div.status", { role: "status" });

/**
 * A submit handler that runs `save(button)`, and says in `status` how it went. It is enough for a
 * button with no fields; `writingForm` builds on it. If `save` gives `false`, nothing was sent.
 */
export function saving(view, status, save) {
  return async (event) => {
    event.preventDefault();
    const last = presses.get(status);
    if (last?.busy || (last?.button === event.submitter && Date.now() < last.until)) return;
    const press = { busy: true, button: event.submitter, until: Date.now() + REPEAT_MS };
    presses.set(status, press);
    const say = (text, tone, changes = []) => status.replaceChildren(h(`p.${tone}`, text), ...changeList(changes));
    say("Saving…", "quiet");
    try {
      if (await save(event.submitter) === false) return status.replaceChildren();
      if (press.isOutdated) status.replaceChildren();
      else say("Saved.", "quiet");
    } catch (error) {
      if (error.status === 0) say("streamd does not answer, so this may not be saved. Try again.", "failed");
      else say(error.changes ? `${error.message} Press again to save yours all the same.` : error.message, "failed", error.changes);
      if (!error.changes) {
        press.until = 0;
        return;
      }
    } finally {
      press.busy = false;
    }
    await view.reload();
  };
}

/**
 * A form, or nothing for a viewer. Make it once for a view, not inside a live part.
 *
 * - `name` tells its draft from all others, as `triage/ID`.
 * - `fields` are its inputs, by name. Text over an input's `maxlength` is refused, not cut.
 * - `load()` gives `{version, values}` as they are stored now. A field in `values` shows that value
 *   until someone changes it. Any other field, such as a note to add, is emptied once it is saved.
 * - `save(values, button, version)` writes, and gives the answer. It passes `version` on as a parameter.
 * - `content` is what the form shows, the fields among it. A line for its status follows.
 */
export function writingForm(view, { name, fields = {}, load, save, selector = "form.fields" }, ...content) {
  if (!mayWrite()) return null;
  const draft = new Draft(`streamd-draft/${current.session.name}/${name}`, fields, Boolean(load));
  const status = statusLine();
  if (load) view.every(0, () => draft.follow(load));
  const onsubmit = saving(view, status, async (button) => {
    const values = draft.checkedValues();
    try {
      const answer = await save(values, button, draft.version);
      if (answer !== false) (newest.get(draft.key).deref() ?? draft).saved(values, answer?.version);
      return answer;
    } catch (error) {
      if (error.changes) draft.see(error.version);
      throw error;
    }
  });
  const oninput = () => {
    draft.keep();
    const press = presses.get(status) ?? {};
    Object.assign(press, { isOutdated: true, until: 0 });
    if (!press.busy && !status.querySelector(".changes")) status.replaceChildren();
  };
  // Whatever has come under the pointer since, the second click of a double click presses nothing.
  const onclick = (event) => {
    if (event.detail > 1 && event.target.closest("button")) event.preventDefault();
  };
  return h(selector, { onsubmit, oninput, onclick }, content, status);
}

const property = (field) => (field.type === "checkbox" ? "checked" : "value");

/** What a form's fields hold that is not stored yet. It lasts as long as the browser's tab. */
class Draft {
  version; // of the stored record, when typing began
  #fields;
  #limits = {};
  #stored; // what each field holds while nobody has typed
  #storedNames = [];
  #typed; // the fields that differ from that
  #isLoading;
  #saves = 0;

  constructor(key, fields, isLoading) {
    [this.key, this.#fields, this.#isLoading] = [key, fields, isLoading];
    newest.set(key, new WeakRef(this));
    this.#stored = this.#values();
    ({ typed: this.#typed, version: this.version } = JSON.parse(sessionStorage.getItem(key)) ?? { typed: {} });
    for (const [name, field] of Object.entries(fields)) {
      if (field.maxLength > 0) this.#limits[name] = field.maxLength;
      field.removeAttribute("maxlength"); // the browser would cut pasted text in silence
    }
    this.#show();
  }

  /** Take the stored record. What was typed stays, and so does the version that it was typed over. */
  async follow(load) {
    const saves = this.#saves;
    const found = await load().catch(() => null);
    if (!found || saves !== this.#saves) return "again"; // it failed, or a save overtook it
    const { version, values = {} } = found;
    this.#isLoading = false;
    if (!this.#isTyped() || this.version === undefined) this.version = version;
    Object.assign(this.#stored, values);
    this.#storedNames = Object.keys(values);
    this.#show();
    return undefined;
  }

  see(version) {
    this.version = version;
    this.keep();
  }

  keep() {
    this.#typed = Object.fromEntries(Object.entries(this.#values()).filter(([name, value]) => value !== this.#stored[name]));
    if (this.#isTyped()) sessionStorage.setItem(this.key, JSON.stringify({ typed: this.#typed, version: this.version }));
    else sessionStorage.removeItem(this.key);
  }

  /** `sent` is stored now. What was typed meanwhile is still a draft. */
  saved(sent, version) {
    for (const [name, value] of Object.entries(this.#values())) {
      const field = this.#fields[name];
      if (this.#storedNames.includes(name)) this.#stored[name] = sent[name];
      else if (value === sent[name]) field[property(field)] = this.#stored[name];
      else if (field.type === "textarea" && value.startsWith(sent[name])) field.value = value.slice(sent[name].length).trimStart();
    }
    this.#saves += 1;
    this.see(version);
  }

  checkedValues() {
    if (this.#isLoading) throw new Error("Not saved: what is stored now has not been loaded yet.");
    const values = this.#values();
    for (const [name, limit] of Object.entries(this.#limits)) {
      const length = [...values[name]].length;
      if (length > limit) throw new Error(`Not saved: the ${name} has ${count(length)} characters, and may have ${count(limit)}.`);
    }
    return values;
  }

  #isTyped() {
    return Object.keys(this.#typed).length > 0;
  }

  #values() {
    return Object.fromEntries(Object.entries(this.#fields).map(([name, field]) => [name, field[property(field)]]));
  }

  #show() {
    for (const [name, field] of Object.entries(this.#fields)) {
      const value = this.#typed[name] ?? this.#stored[name];
      if (field[property(field)] !== value) field[property(field)] = value;
      field.disabled = this.#isLoading; // nobody types over what she has not seen
    }
  }
}
