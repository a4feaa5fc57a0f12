// Building the page. Strings only ever become text nodes.

/** @typedef {string | Node} Child */

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {string} className
 * @param {...Child} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function make(tag, className, ...children) {
  const element = Object.assign(document.createElement(tag), { className });
  element.append(...children);
  return element;
}

/** @type {(id: string, ...children: Child[]) => void} */
export const fill = (id, ...children) => document.getElementById(id)?.replaceChildren(...children);

/** @type {(text: string) => HTMLElement} */
export const note = (text) => make("p", "note", text);

/** @type {(share: number) => string} */
export const percent = (share) => `${Math.floor(share * 1000) / 10}%`;

/** @type {(value: number | string) => string} */
export const count = (value) => Number(value).toLocaleString("en");

/** @type {(error: unknown) => string} */
export const reason = (error) => (error instanceof Error ? error.message : String(error));

/** @type {(headings: string[], rows: Child[][]) => HTMLElement} */
export function table(headings, rows) {
  const body = rows.map((cells) => make("tr", "", ...cells.map((cell) => make("td", "", cell))));
  return make("table", "", make("tr", "", ...headings.map((heading) => make("th", "", heading))), ...body);
}

/** @type {(className: string, height: number, title: string) => HTMLElement} */
export function bar(className, height, title) {
  const element = Object.assign(make("div", className), { title });
  element.style.height = `${Math.max(height, 0.02) * 100}%`;
  return element;
}
