// Views describe elements with `h`, and `patch` changes only what differs, so focus, scrolling and typing survive an
// update. Strings only ever become text nodes or attribute values: nothing here parses HTML.

const SVG = "http://www.w3.org/2000/svg";
const drawn = new WeakMap();

/**
 * Properties are attributes, but for `on...` handlers, a `key` that identifies a child among its siblings, and
 * `draw(element)`, which takes over the element's content.
 */
export function h(tag, properties, ...children) {
  return { tag, properties: properties ?? {}, children };
}

export function patch(parent, children) {
  // What is left out keeps its place as empty text, so that its siblings stay who they are.
  const wanted = [children].flat(Infinity).map((child) => (child?.tag ? child : String(child === 0 ? 0 : child || "")));
  const old = new Map([...parent.childNodes].map((node) => [drawn.get(node)?.identity ?? node, node]));
  let place = 0;
  const pairs = wanted.map((child) => {
    const key = child.properties?.key;
    const identity = `${child.tag} ${key === undefined ? place++ : `key ${key}`}`;
    const node = old.get(identity) ?? create(parent, child);
    old.delete(identity);
    return { node, child, identity };
  });
  old.forEach((node) => node.remove());
  let next = parent.firstChild;
  for (const { node, child, identity } of pairs) {
    if (node === next) next = node.nextSibling;
    else parent.insertBefore(node, next);
    if (child.tag) update(node, child);
    else if (node.data !== child) node.data = child;
    drawn.set(node, { identity, properties: child.properties });
  }
}

function create(parent, { tag }) {
  if (!tag) return document.createTextNode("");
  return tag === "svg" || parent.namespaceURI === SVG
    ? document.createElementNS(SVG, tag)
    : document.createElement(tag);
}

function update(element, { properties, children }) {
  const before = drawn.get(element)?.properties ?? {};
  for (const name of Object.keys({ ...before, ...properties })) {
    const value = properties[name];
    if (value === before[name] || name === "key" || name === "draw") continue;
    if (name.startsWith("on")) element[name] = value;
    else if (value == null || value === false) element.removeAttribute(name);
    else element.setAttribute(name, value);
  }
  if (properties.draw) properties.draw(element);
  else patch(element, children);
}
