// Building the page. Text only ever becomes a text node, so a coflow's name cannot become markup.

export const byId = (id) => document.getElementById(id);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

export const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const terms = (pairs) =>
  pairs.map(([term, value]) => html("div", {}, html("dt", {}, term), html("dd", {}, value)));

/** A cell that bears its column's heading, for screens too narrow for columns. */
export const cell = (label, ...children) => html("td", { "data-label": label }, ...children);

export const note = (...children) => html("div", { class: "note" }, ...children);

export const joined = (parts, separator) => parts.flatMap((part, position) => (position ? [separator, part] : [part]));

/** Make `parent` hold the like of `wanted`, changing only what differs, so that focus and selections last. */
export function update(parent, ...wanted) {
  const focused = document.activeElement;
  patch(parent, wanted.map((node) => (typeof node === "string" ? new Text(node) : node)));
  if (focused !== document.activeElement) focused.focus({ preventScroll: true }); // to move an element blurs it
}

/** An element with a `data-id` follows that id to its new place. The others are matched by position. */
function patch(parent, wanted) {
  const byDataId = new Map([...parent.children].map((child) => [child.dataset.id, child]));
  wanted.forEach((next, position) => {
    const here = parent.childNodes[position] ?? null;
    const old = next.dataset?.id ? byDataId.get(next.dataset.id) : here?.dataset?.id ? null : here;
    if (!old || old !== here) parent.insertBefore(old ?? next, here);
    if (!old || old.isEqualNode(next)) return;
    if (old.nodeName !== next.nodeName || !next.attributes) return old.replaceWith(next);
    for (const name of old.getAttributeNames()) if (!next.hasAttribute(name)) old.removeAttribute(name);
    for (const { name, value } of next.attributes) old.setAttribute(name, value);
    patch(old, [...next.childNodes]);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}
