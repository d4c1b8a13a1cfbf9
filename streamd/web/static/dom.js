// Builds and updates elements. Data only ever enters the page as text nodes and attribute values.

const SVG_TAGS = new Set(["svg", "g", "path", "polygon", "circle", "rect", "line", "text", "title"]);
const HANDLERS = ["onclick", "ondblclick", "onchange", "onkeydown", "onsubmit"];
// Control characters, and those that can make one name look like another.
const UNSAFE = /[\x00-\x08\x0b\x0c\x0e-\x1f\x7f\u202a-\u202e\u2066-\u2069]/g;

/** `h("a.badge.info", {href}, "text", [more])`. The attributes may be left out. */
export function h(selector, ...content) {
  const [tag, ...classes] = selector.split(".");
  const element = SVG_TAGS.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  const attributes = content[0]?.constructor === Object ? content.shift() : {};
  if (classes.length) element.classList.add(...classes.filter(Boolean));
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element[name] = value;
    else if (value !== false && value != null) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...nodes(content));
  return element;
}

/** Give `parent` this content, changing only what differs, so that focus and selection survive. */
export function fill(parent, ...content) {
  const wanted = nodes(content);
  wanted.forEach((node, at) => {
    const present = parent.childNodes[at];
    if (!present) parent.append(node);
    else if (present.nodeName !== node.nodeName) present.replaceWith(node);
    else update(present, node);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

function update(present, node) {
  if (node.nodeType === Node.TEXT_NODE) {
    if (present.data !== node.data) present.data = node.data;
    return;
  }
  for (const name of present.getAttributeNames()) {
    if (!node.hasAttribute(name)) present.removeAttribute(name);
  }
  for (const { name, value } of node.attributes) {
    if (present.getAttribute(name) !== value) present.setAttribute(name, value);
  }
  for (const handler of HANDLERS) present[handler] = node[handler];
  fill(present, [...node.childNodes]);
}

function nodes(content) {
  return content
    .flat(Infinity)
    .filter((part) => part != null && part !== false && part !== "")
    .map((part) => (part instanceof Node ? part : document.createTextNode(visible(String(part)))));
}

function visible(text) {
  return text.replace(UNSAFE, (found) => `\\u${found.charCodeAt(0).toString(16).padStart(4, "0")}`);
}

let toastTimer;

export function toast(message) {
  const element = document.getElementById("toast");
  fill(element, message);
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => fill(element), 3000);
}
