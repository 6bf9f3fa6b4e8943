// Building the page. Children are nodes or text, so nothing that a user wrote becomes markup.

import { sentence } from "./words.js";

/** An element from `tag.class.class`, optional attributes and `on…` handlers, and children. */
export const h = (name, ...rest) => build((tag) => document.createElement(tag), name, rest);
export const svg = (name, ...rest) =>
  build((tag) => document.createElementNS("http://www.w3.org/2000/svg", tag), name, rest);

export function fill(element, ...children) {
  element.replaceChildren(...children.flat(Infinity).filter((child) => child || child === 0));
  return element;
}

/** As `fill`, but leaves the focus and the selection alone if nothing has changed. */
export function refill(element, ...children) {
  const fresh = fill(element.cloneNode(), children);
  if (!fresh.isEqualNode(element)) fill(element, [...fresh.childNodes]);
}

/** It takes no second press until `action` is done, and says why if that fails. */
export function button(label, action, kind = "plain") {
  async function onclick({ currentTarget: pressed }) {
    if (pressed.ariaBusy) return;
    pressed.ariaBusy = "true";
    try {
      await action();
    } catch (error) {
      toast(sentence(error.message));
    }
    pressed.ariaBusy = null;
  }
  return h(`button.${kind}`, { type: "button", onclick }, label);
}

export const badge = (word, tone = word) => h("span.badge", { "data-tone": tone }, word);
export const problem = (error) => h("p.notice.bad", { role: "alert" }, sentence(error.message));
export const field = (label, input) => h("label.field", h("span", label), input);

export function heading(title, ...more) {
  document.title = `${title} · Tessera`;
  return h("div.heading", h("h1", title), more);
}

/** `columns` maps each heading to the function that makes its cell. */
export function table(rows, columns, whenEmpty) {
  if (!rows.length) return h("p.card.empty", whenEmpty);
  const titles = Object.keys(columns).map((title) => h("th", { scope: "col" }, title));
  const line = (row) =>
    h(
      "tr",
      Object.values(columns).map((cell) => h("td", cell(row))),
    );
  const whole = h("table", h("thead", h("tr", titles)), h("tbody", rows.map(line)));
  return h("div.card.scrolls", whole);
}

export function copyable(text) {
  const copy = () => navigator.clipboard.writeText(text).then(() => toast("Copied."));
  return h("div.copyable", h("code", text), button("Copy", copy, "quiet"));
}

/** Resolves to whether the user agreed. */
export function ask(title, body, verb, kind = "primary") {
  const dialog = h("dialog", { "aria-label": title });
  const onsubmit = (event) => {
    event.preventDefault();
    dialog.close("yes");
  };
  const cancel = button("Cancel", () => dialog.close());
  const choices = h("div.actions", cancel, h(`button.${kind}`, verb));
  document.body.append(fill(dialog, h("form.stack", { onsubmit }, h("h2", title), body, choices)));
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => {
      dialog.remove();
      resolve(dialog.returnValue === "yes");
    };
  });
}

export function toast(text) {
  const note = h("p", text);
  fill(document.querySelector("#toast"), note);
  setTimeout(() => note.remove(), 2500 + 50 * text.length);
}

/** Runs `action` now, and again after each pause, while the page is in view. */
export async function repeat(milliseconds, signal, action) {
  while (!signal.aborted) {
    if (!document.hidden) await action();
    await new Promise((resolve) => setTimeout(resolve, milliseconds));
  }
}

/** Runs `action` once an element has a size, and whenever that changes. */
export function onResize(element, signal, action) {
  const observer = new ResizeObserver(() => requestAnimationFrame(action));
  observer.observe(element);
  signal.addEventListener("abort", () => observer.disconnect());
}

function build(create, name, rest) {
  const [tag, ...classes] = name.split(".");
  const element = create(tag);
  if (classes.length) element.classList.add(...classes);
  const attributes = rest[0]?.constructor === Object ? rest.shift() : {};
  for (const [key, value] of Object.entries(attributes)) {
    if (key.startsWith("on")) element.addEventListener(key.slice(2), value);
    else if (value !== false && value != null) element.setAttribute(key, value);
  }
  return fill(element, rest);
}
