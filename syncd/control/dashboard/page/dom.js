// Building elements, and updating the page in place. A string only ever becomes a text node.

export const byId = (id) => document.getElementById(id);

/** `html("p.quiet", {title: "…"}, "text", child)`. The attributes are optional; `key` names a row. */
export const html = (selector, ...rest) => build("http://www.w3.org/1999/xhtml", selector, rest);
export const svg = (selector, ...rest) => build("http://www.w3.org/2000/svg", selector, rest);

/** A file's, folder's or peer's name, which cannot reorder the text around it. */
export const named = (name) => html("bdi", name);

export function filePath(path) {
  const cut = path.lastIndexOf("/") + 1;
  return html("bdi.path", html("span.quiet", path.slice(0, cut)), path.slice(cut));
}

export const empty = (...text) => html("p.empty", text);
export const heading = (title, ...extras) => html("div.heading", html("h2", title), extras);
export const badge = (tone, text) => html(`span.badge.${tone}`, text);

const ICONS = {
  check: "M5 12.5l4.5 4.5L19 7.5",
  turning: "M20 12a8 8 0 1 1-3-6.2",
  alert: "M12 6v7M12 17.5v.1",
  pause: "M9 6v12M15 6v12",
  lock: "M8 11V8a4 4 0 0 1 8 0v3M6 11h12v8H6z",
  cross: "M7 7l10 10M17 7L7 17",
  plus: "M12 6v12M6 12h12",
  in: "M12 5v14M6 13l6 6 6-6",
  out: "M12 19V5M6 11l6-6 6 6",
};

export const icon = (name) =>
  svg(`svg.icon.${name}`, { viewBox: "0 0 24 24", "aria-hidden": "true" }, svg("path", { d: ICONS[name] }));

/** Make `parent` hold `children`, keeping the nodes that are there, and so the focus and the selection. */
export function fill(parent, ...children) {
  const present = [...parent.childNodes];
  const keyed = new Map(present.filter((node) => node.key).map((node) => [node.key, node]));
  const unkeyed = present.filter((node) => !node.key);
  const wanted = nodesOf(children).map((fresh) => {
    const old = fresh.key ? keyed.get(fresh.key) : unkeyed.shift();
    keyed.delete(fresh.key);
    return old?.nodeName === fresh.nodeName ? update(old, fresh) : fresh;
  });
  const kept = new Set(wanted);
  for (const node of present) if (!kept.has(node)) node.remove();
  let next = parent.firstChild;
  for (const node of wanted) {
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
  }
}

function update(old, fresh) {
  if (old instanceof Text) {
    if (old.data !== fresh.data) old.data = fresh.data;
    return old;
  }
  for (const name of old.getAttributeNames()) {
    if (!fresh.hasAttribute(name) && name !== "open") old.removeAttribute(name); // The user opened it.
  }
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  for (const name in { ...old.handlers, ...fresh.handlers }) old[name] = fresh[name];
  old.handlers = fresh.handlers;
  fill(old, [...fresh.childNodes]);
  return old;
}

function build(namespace, selector, rest) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElementNS(namespace, tag);
  const { key, ...attributes } = rest[0]?.constructor === Object ? rest.shift() : {};
  Object.assign(element, { key: key && JSON.stringify(key), handlers: {} });
  element.classList.add(...classes);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element[name] = element.handlers[name] = value;
    else if (value != null) element.setAttribute(name, value);
  }
  element.append(...nodesOf(rest));
  return element;
}

function nodesOf(children) {
  return children
    .flat(Infinity)
    .filter((child) => child != null && child !== false)
    .map((child) => (child instanceof Node ? child : new Text(child)));
}
