// A new experiment: choose an RSpec, see what it would build, and start it.

import { V1, base64, get, path, post } from "./api.js";
import { button, field, fill, h, heading, problem } from "./dom.js";
import { drawing } from "./drawing.js";
import { count, sentence } from "./words.js";

const MAX_FILE = 16 << 20;
const MAX_NAME = 19;

export async function startPage(view, { signal }) {
  const examples = await get(`${V1}/examples`);
  const outcome = h("div.stack");
  let latest;

  async function choose(name, read) {
    const mine = (latest = Symbol());
    const shown = await preview(name, read, signal).catch((error) =>
      problem({ message: `cannot build ${name}: ${error.message}` }),
    );
    if (mine !== latest) return;
    fill(outcome, shown).querySelector("input")?.focus({ preventScroll: true });
    outcome.scrollIntoView({ block: "nearest" });
  }
  const open = (file) => file && choose(file.name, () => contents(file));
  const picker = h("input.unseen", {
    type: "file",
    onchange: () => open(picker.files[0])?.then(() => (picker.value = "")),
  });
  const zone = h(
    "label.drop",
    picker,
    h("strong", "Drop an RSpec here"),
    h("span.soft", "or choose a file"),
  );
  takeDrops(zone, open, signal);

  const example = ({ name, summary, base64 }) =>
    button(
      [h("strong", name), h("span.soft", summary)],
      () => choose(name, () => base64),
      "example",
    );
  const sources = h(
    "div.sources",
    zone,
    h("h2", "Or start from an example"),
    examples.map(example),
  );
  fill(
    outcome,
    h("p.card.empty.waiting", "The network is drawn here, before anything is started."),
  );
  fill(view, heading("New experiment"), h("div.chooser", sources, outcome));
}

/** The whole window takes the file, so that a near miss does not make the browser open it. */
function takeDrops(zone, open, signal) {
  for (const kind of ["dragover", "dragleave", "drop"]) {
    const handle = (event) => {
      event.preventDefault();
      zone.classList.toggle("over", kind === "dragover");
      if (kind === "drop") open(event.dataTransfer.files[0]);
    };
    addEventListener(kind, handle, { signal });
  }
}

async function contents(file) {
  if (file.size > MAX_FILE) throw new Error("it is too large to be an RSpec");
  return base64(new Uint8Array(await file.arrayBuffer()));
}

async function preview(source, read, signal) {
  const file = { base64: await read() };
  const { slice, warnings } = await post(`${V1}/preview`, file);
  const nodes = slice.nodes.map((node) => ({ ...node, status: "planned" }));
  const picture = drawing(signal);
  await picture.show({ ...slice, nodes });

  const name = h("input", {
    value: sliceName(source),
    required: "",
    maxlength: MAX_NAME,
    pattern: "[A-Za-z0-9][A-Za-z0-9\\-]*",
    title: "Letters, digits and hyphens",
  });
  const start = h("button.primary", "Start");
  const refusal = h("div");
  async function onsubmit(event) {
    event.preventDefault();
    start.disabled = true;
    try {
      const rename_if_taken = name.value === name.defaultValue;
      const body = { ...file, rename_if_taken, full_name: fullName(source) };
      const started = await post(V1 + path`/slices/${name.value}/start`, body);
      location.hash = path`#/slices/${started.slice.urn}`;
    } catch (error) {
      fill(refusal, problem(error));
      start.disabled = false;
    }
  }
  const summary = `${count(nodes.length, "node")}, ${count(slice.links.length, "link")}`;
  const title = h("div.grows", h("h2", source), h("span.soft", summary));
  const notes = warnings.map((warning) => h("li", sentence(warning)));
  return [
    h("form.launch", { onsubmit }, title, field("Slice name", name), start),
    refusal,
    notes.length > 0 && h("ul.notice.warnings", { "aria-label": "Warnings" }, notes),
    picture.element,
  ];
}

function fullName(file) {
  const legal = file.replace(/\.[^.]*$/, "").replace(/[^a-z0-9]+/gi, "-");
  return legal.replace(/^-/, "");
}

function sliceName(file) {
  return fullName(file).slice(0, MAX_NAME).replace(/-$/, "") || "slice";
}
