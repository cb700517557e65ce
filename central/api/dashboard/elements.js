// Builds the page from nodes. No string is ever parsed as markup, so names cannot become any.

export const byId = (id) => document.getElementById(id);
export const number = (value) => value.toLocaleString("en", { maximumFractionDigits: value < 100 ? 1 : 0 });
export const percent = (share) => `${(100 * share).toFixed(1)}%`;
export const clock = (seconds) => new Date(1000 * seconds).toLocaleTimeString("en-GB");
export const shortened = (text, most) => (text.length > most ? `${text.slice(0, most - 1)}…` : text);
export const inOrder = new Intl.Collator("en", { numeric: true }).compare;

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  for (const child of children.flat()) element.append(child);
  return element;
}

export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);
export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
export const note = (text) => html("p", { class: "note" }, text);

export function table(header, rows) {
  const line = (tag, cells) => html("tr", {}, cells.map((cell) => html(tag, {}, cell ?? "")));
  return html("table", {}, html("thead", {}, line("th", header)), html("tbody", {}, rows.map((row) => line("td", row))));
}

const shown = new Map();

// Leaves a part alone while its data stays the same, which keeps the reader's focus and selection.
export function show(id, data, draw) {
  const key = JSON.stringify(data);
  if (shown.get(id) !== key) {
    shown.set(id, key);
    byId(id).replaceChildren(...[draw(data)].flat());
  }
}
