// A terminal. The server emulates it, so this only sends keys and shows rows of styled text.

import { path, socket } from "./api.js";
import { button, fill, h, onResize } from "./dom.js";
import { sentence } from "./words.js";

const ESC = "\x1b";
const PLAIN_KEYS = { Enter: "\r", Backspace: "\x7f", Tab: "\t", Escape: ESC };
const CURSOR_KEYS = {
  ArrowUp: "A",
  ArrowDown: "B",
  ArrowRight: "C",
  ArrowLeft: "D",
  Home: "H",
  End: "F",
};
const FUNCTION_KEYS = { F1: "P", F2: "Q", F3: "R", F4: "S" };
const NUMBERED_KEYS = {
  Insert: 2,
  Delete: 3,
  PageUp: 5,
  PageDown: 6,
  F5: 15,
  F6: 17,
  F7: 18,
  F8: 19,
  F9: 20,
  F10: 21,
};

export function terminal(slice, node, signal, close) {
  const [rows, ruler, note] = [
    h("div.rows"),
    h("span.ruler", "0".repeat(20)),
    h("span.grows", { role: "status" }),
  ];
  const input = h("textarea.unseen", {
    "aria-label": `Terminal of ${node}`,
    autocapitalize: "none",
    spellcheck: "false",
  });
  const screen = h(
    "div.screen",
    { onclick: () => getSelection().isCollapsed && input.focus() },
    input,
    ruler,
    rows,
  );
  const again = button("Reconnect", connect, "quiet");
  const bar = h("div.bar", h("strong", node), note, again, button("Close", close, "quiet"));
  const element = h("section.terminal", bar, screen);
  let [link, modes] = [null, {}];

  const cell = () => ruler.getBoundingClientRect();
  const size = () => ({
    rows: Math.floor(rows.clientHeight / cell().height),
    columns: Math.floor((rows.clientWidth * 20) / cell().width),
  });
  const send = (order) => link?.readyState === WebSocket.OPEN && link.send(JSON.stringify(order));

  function connect() {
    const query = new URLSearchParams(size());
    let ending = "the connection was lost";
    link = socket(`${path`/console/terminal/${slice.urn}/${node}`}?${query}`, signal);
    link.onmessage = ({ data }) => {
      const frame = JSON.parse(data);
      if ("ended" in frame) ending = frame.ended;
      else paint(rows, (modes = frame));
    };
    link.onclose = () => {
      fill(note, sentence(ending));
      again.hidden = false;
    };
    fill(note, "Shift+Tab leaves the terminal");
    again.hidden = true;
    input.focus({ preventScroll: true });
    element.scrollIntoView({ block: "nearest" });
  }

  function typed(event) {
    if (event.isComposing || !input.value) return;
    send({ keys: input.value.replaceAll("\n", "\r") });
    input.value = "";
  }
  input.addEventListener("input", typed);
  input.addEventListener("compositionend", typed);
  input.onkeydown = (event) => {
    const pages = event.shiftKey && { PageUp: 1, PageDown: -1 }[event.key];
    const keys = keysOf(event, modes);
    if (!pages && !keys) return;
    send(pages ? { scroll: pages * size().rows } : { keys });
    event.preventDefault();
  };
  input.onpaste = (event) => {
    const text = event.clipboardData.getData("text").replaceAll(ESC, "").replace(/\r?\n/g, "\r");
    send({ keys: modes.bracketed_paste ? `${ESC}[200~${text}${ESC}[201~` : text });
    event.preventDefault();
  };
  screen.onwheel = (event) => {
    send({ scroll: -Math.sign(event.deltaY) * Math.ceil(Math.abs(event.deltaY) / 40) });
    event.preventDefault();
  };
  onResize(rows, signal, () => signal.aborted || (link ? send({ resize: size() }) : connect()));
  return element;
}

/** What a key sends, unless it is plain text or the browser's own. */
function keysOf(event, modes) {
  const { key, ctrlKey, altKey, shiftKey } = event;
  if (event.metaKey || event.isComposing || event.getModifierState("AltGraph")) return null;
  if (shiftKey && (key === "Tab" || key === "Insert" || (ctrlKey && /^[cv]$/i.test(key))))
    return null;
  const held = 1 + shiftKey + 2 * altKey + 4 * ctrlKey;
  const lead = altKey ? ESC : "";
  if (key in CURSOR_KEYS) {
    return (
      ESC + (held > 1 ? `[1;${held}` : modes.application_cursor ? "O" : "[") + CURSOR_KEYS[key]
    );
  }
  if (key in FUNCTION_KEYS) return `${ESC}O${FUNCTION_KEYS[key]}`;
  if (key in NUMBERED_KEYS) return `${ESC}[${NUMBERED_KEYS[key]}~`;
  if (key in PLAIN_KEYS) return lead + PLAIN_KEYS[key];
  if (ctrlKey && /^[ @-_a-z]$/.test(key)) return lead + String.fromCharCode(key.charCodeAt(0) & 31);
  return altKey && /^[a-z0-9.]$/i.test(key) ? ESC + key : null;
}

function paint(rows, frame) {
  while (rows.children.length < frame.height) rows.append(h("div"));
  while (rows.children.length > frame.height) rows.lastChild.remove();
  for (const [number, runs] of frame.rows) fill(rows.children[number], runs.map(span));
}

function span({ text, ink, paper, marks }) {
  const element = h(["span", ...marks].join("."), text);
  if (ink !== null) element.style.setProperty("--ink", colour(ink));
  if (paper !== null) element.style.setProperty("--paper", colour(paper));
  return element;
}

/** Sixteen named colours, a cube of 216, and 24 greys. */
function colour(paint) {
  if (Array.isArray(paint)) return `rgb(${paint})`;
  if (paint < 16) return `var(--ansi-${paint})`;
  if (paint >= 232) return colour(Array(3).fill(8 + 10 * (paint - 232)));
  const steps = [36, 6, 1].map((place) => Math.floor((paint - 16) / place) % 6);
  return colour(steps.map((step) => step && 55 + 40 * step));
}
