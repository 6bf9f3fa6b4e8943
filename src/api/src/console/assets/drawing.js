// A slice as a picture. The server says where things go, in lengths of a link. Zooming changes
// only that length, so text keeps its size, and addresses appear once there is room for them.
// A picture that is too large even at its tightest can be shrunk whole, for an overview.

import { post } from "./api.js";
import { button, fill, h, onResize, svg } from "./dom.js";
import { shaping, shapingOfEnd, stateOf } from "./words.js";

const LETTER = 7.3;
const LINE = 14;
const LONGEST_LABEL = 18;
/** Lengths of a link, in pixels: the least with room for addresses, across and down, and the most. */
const ROOMY = [170, 95];
const LONGEST = 330;
/** The server keeps points this far apart, across or down. */
const CLOSEST = 0.85;
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

/** With `onSelect`, nodes can be chosen. It is given a node's name, or null. */
export function drawing(signal, onSelect) {
  const canvas = h("div.canvas", { onkeydown, onclick });
  const tools = [zoomer("−", "Zoom out", 1 / 1.5), zoomer("+", "Zoom in", 1.5)];
  const hint = h("span.soft");
  const element = h("div.card.drawing", canvas, h("div.tools", hint, tools));
  let [graph, zoom, smallest, selected] = [null, 1, 1, null];
  onResize(canvas, signal, draw);

  async function show(slice) {
    const shape = JSON.stringify([slice.links, slice.nodes.map((it) => [it.id, it.interfaces])]);
    if (shape !== graph?.shape) {
      const fresh = graphOf(slice);
      const edges = fresh.edges.map(({ from, to }) => [from.index, to.index]);
      const places = await post("/console/layout", { points: fresh.points.length, edges });
      graph = { ...fresh, places, shape };
      draw();
    }
    slice.nodes.forEach((node, index) => (graph.points[index].state = stateOf(node)));
    mark();
  }

  function draw() {
    if (!graph || !canvas.clientWidth) return;
    const hadFocus = canvas.contains(document.activeElement);
    const { width, height, isRoomy } = place(graph, canvas, Math.max(1, zoom));
    smallest = Math.min(1, (canvas.offsetWidth - 15) / width, (canvas.offsetHeight - 15) / height);
    const scale = Math.min(1, Math.max(smallest, zoom));
    const frame = {
      width: width * scale,
      height: height * scale,
      viewBox: `0 0 ${width} ${height}`,
    };
    const wires = graph.edges.map((edge) => (edge.element = wire(edge)));
    const shapes = graph.points.map((point) => (point.element = shapeOf(point, isRoomy, onSelect)));
    const taken = [];
    const labels = isRoomy && graph.edges.map((edge) => labelsOf(edge, taken));
    fill(
      canvas,
      svg("svg", { ...frame, role: "group", "aria-label": "The network" }, wires, labels, shapes),
    );
    const advice = scale > smallest ? "Scroll, or zoom out to see it all" : "Zoom in for addresses";
    fill(hint, !isRoomy && graph.edges.length > 0 && advice);
    mark();
    if (hadFocus) focus();
  }

  function mark() {
    const entry = nodes().find(({ id }) => id === selected) ?? nodes()[0];
    for (const { element, id, state } of nodes()) {
      element.dataset.tone = state;
      element.ariaLabel = `${id}, ${state}`;
      if (!onSelect) continue;
      element.ariaPressed = id === selected;
      element.setAttribute("tabindex", id === entry.id ? 0 : -1);
    }
    for (const { element, from, to } of graph.edges) {
      element?.classList.toggle(
        "near",
        [from, to].some((end) => !end.isLan && end.id === selected),
      );
    }
  }

  const nodes = () => graph?.points.filter(({ isLan, element }) => element && !isLan) ?? [];
  const nodeAt = (target) => nodes().find(({ element }) => element.contains(target));
  const focus = () => canvas.querySelector("[tabindex='0']")?.focus();

  function onclick({ target }) {
    const id = nodeAt(target)?.id ?? null;
    if (!onSelect || id === selected) return;
    selected = id;
    mark();
    onSelect(id);
  }

  function onkeydown(event) {
    const [from, way] = [nodeAt(event.target), ARROWS[event.key]];
    if (from && way) nearest(nodes(), from, way)?.element.focus();
    else if (event.key === "Enter" || event.key === " ") onclick(event);
    else if (event.key === "Escape") onclick({ target: canvas });
    else return;
    event.preventDefault();
  }

  function zoomer(sign, label, factor) {
    const press = button(sign, () => {
      const x = (canvas.scrollLeft + canvas.clientWidth / 2) / canvas.scrollWidth;
      const y = (canvas.scrollTop + canvas.clientHeight / 2) / canvas.scrollHeight;
      zoom = Math.min(12, Math.max(smallest, zoom * factor));
      draw();
      canvas.scrollTo(
        x * canvas.scrollWidth - canvas.clientWidth / 2,
        y * canvas.scrollHeight - canvas.clientHeight / 2,
      );
    });
    return Object.assign(press, { ariaLabel: label, title: label });
  }

  return { element, show, focus };
}

/** A link of two members is an edge. Any other is a point of its own, with an edge to each. */
function graphOf({ nodes, links }) {
  const [points, edges, parallels] = [[], [], new Map()];
  const add = (id, more) => {
    const letters = [...id];
    const label =
      letters.length > LONGEST_LABEL ? `${letters.slice(0, LONGEST_LABEL - 1).join("")}…` : id;
    return points[points.push({ id, label, index: points.length, ...more }) - 1];
  };
  const named = new Map(nodes.map((node) => [node.id, add(node.id, { node })]));
  const address = (end) =>
    named.get(end.node).node.interfaces.find(({ id }) => id === end.interface)?.address;
  const join = (link, ends, to, lines) => {
    const from = named.get(ends[0].node);
    const pair = [from.index, to.index].sort().join();
    const rank = parallels.get(pair) ?? 0;
    parallels.set(pair, rank + 1);
    const bend = Math.ceil(rank / 2) * (rank % 2 ? 1 : -1) * (from.index < to.index ? 1 : -1);
    edges.push({ link, from, to, bend, lines, addresses: ends.map(address) });
  };
  for (const link of links) {
    const ends = link.shaping.filter((end) => named.has(end.node));
    if (ends.length === 2 && ends[0].node !== ends[1].node) {
      join(link, ends, named.get(ends[1].node), shapingOfLink(ends));
    } else {
      const lan = add(link.id, { isLan: true });
      ends.forEach((end) => join(link, [end], lan, shapingOfEnd(end)));
    }
  }
  return { points, edges };
}

function shapingOfLink([a, b]) {
  const way = ({ outbound: first }, { inbound: second }) =>
    shaping({
      capacity_kbit:
        Math.min(first.capacity_kbit ?? Infinity, second.capacity_kbit ?? Infinity) % Infinity,
      latency_us: first.latency_us + second.latency_us,
      loss: 1 - (1 - first.loss) * (1 - second.loss),
    });
  const [there, back] = [way(a, b), way(b, a)];
  if (there === back) return there ? [there] : [];
  return [there && `to ${b.node}: ${there}`, back && `to ${a.node}: ${back}`].filter(Boolean);
}

/** Gives each point its place and size in pixels, filling the canvas if there is room to. */
function place({ points, edges, places }, canvas, zoom) {
  const extent = [0, 1].map((axis) => Math.max(0.01, ...places.map((it) => it[axis])));
  const room = [canvas.offsetWidth, canvas.offsetHeight];
  if (room[1] > room[0] * 1.1 && extent[0] > extent[1] * 1.1) {
    places = places.map(([x, y]) => [y, x]);
    extent.reverse();
  }
  const widest = Math.max(0, ...points.map(({ label }) => label.length)) * LETTER;
  const margins = [widest + 100, 104];
  const fits = [0, 1].map((axis) => Math.min(LONGEST, (room[axis] - margins[axis]) / extent[axis]));
  const unit = Math.min(...fits);
  const least = [widest + 20, 30].map((pixels) => pixels / CLOSEST);
  const units = fits.map(
    (fit, axis) => Math.max(least[axis], Math.min(fit, unit * (axis ? 1.3 : 1.8))) * zoom,
  );
  const isLong = ({ from, to }) =>
    units.some((it, axis) => {
      const length = Math.abs(places[from.index][axis] - places[to.index][axis]) * it;
      return length >= ROOMY[axis] * (to.isLan ? 0.7 : 1);
    });
  const isRoomy =
    units[0] * CLOSEST >= widest + 50 && units[1] * CLOSEST >= 44 && edges.every(isLong);
  const sizes = [0, 1].map((axis) =>
    Math.max(room[axis] - 16, extent[axis] * units[axis] + margins[axis] - 16),
  );
  points.forEach((point, index) => {
    [point.x, point.y] = places[index].map(
      (it, axis) => sizes[axis] / 2 + (it - extent[axis] / 2) * units[axis],
    );
    [point.width, point.height] = [
      point.label.length * LETTER + (isRoomy ? 42 : 14),
      isRoomy && !point.isLan ? 36 : 24,
    ];
  });
  return { width: sizes[0], height: sizes[1], isRoomy };
}

function shapeOf({ id, label, x, y, width, height, isLan }, isRoomy, isChoosable) {
  const hasLamp = isRoomy && !isLan;
  return svg(
    isLan ? "g.lan" : "g.node",
    { transform: `translate(${x} ${y})`, role: isChoosable && !isLan ? "button" : "img" },
    svg("title", id),
    svg("rect", {
      x: -width / 2,
      y: -height / 2,
      width,
      height,
      rx: isLan ? height / 2 : height / 4,
    }),
    hasLamp && svg("circle", { cx: 15 - width / 2, r: 4 }),
    svg("text", { x: hasLamp ? 7 : 0 }, label),
  );
}

/** The point that is a fraction `t` of the way along an edge. */
function along({ from, to, bend }, t) {
  const [dx, dy] = [to.x - from.x, to.y - from.y];
  const aside = (bend * 200 * t * (1 - t)) / (Math.hypot(dx, dy) || 1);
  return { x: from.x + dx * t - dy * aside, y: from.y + dy * t + dx * aside };
}

function wire(edge) {
  const { from, to, link, lines } = edge;
  const middle = along(edge, 0.5);
  const pull = ["x", "y"].map((axis) => 2 * middle[axis] - (from[axis] + to[axis]) / 2);
  const kind = link.down ? "path.wire.down" : lines.length ? "path.wire.shaped" : "path.wire";
  const d = `M${from.x} ${from.y}Q${pull.join(" ")} ${to.x} ${to.y}`;
  return svg(kind, { d }, svg("title", [link.id, ...lines].join("\n")));
}

/**
 * Each address is just clear of its node, and of the places already `taken`. Along a level edge
 * the two stand above and below it.
 */
function labelsOf(edge, taken) {
  const { from, to, link, addresses } = edge;
  const [dx, dy] = [Math.abs(to.x - from.x), Math.abs(to.y - from.y)];
  const isLevel = dy < dx / 4;
  const ends = addresses.map((address, end) => {
    if (!address) return null;
    const [{ width, height }, length] = [end ? to : from, address.length * 6.7];
    const isUpper = from.y < to.y + 4 === (end === 0);
    const spot = (t) => {
      const { x, y } = along(edge, end ? 1 - t : t);
      return { x, y: isLevel ? y + (isUpper ? -12 : 12) : y };
    };
    const isFree = ({ x, y }) =>
      taken.every((it) => Math.abs(it.x - x) > length + 4 || Math.abs(it.y - y) > LINE);
    const clear = Math.min(0.46, ((width + length) / 2 + 6) / dx, (height / 2 + 16) / dy);
    const spots = [0, 1, 2, 3].map((step) => spot(Math.min(0.46, clear + step * 0.07)));
    taken.push(spots.find(isFree) ?? spots[0]);
    return svg("text.address", taken.at(-1), address);
  });
  const lines = link.down ? ["down"] : edge.lines;
  const { x, y } = along(edge, to.isLan ? 0.6 : 0.5);
  const top = isLevel ? y - 30 - (lines.length - 1) * LINE : y - ((lines.length - 1) * LINE) / 2;
  return [
    ends,
    lines.map((line, index) => svg("text.shaping", { x, y: top + index * LINE }, line)),
  ];
}

function nearest(points, from, [wayX, wayY]) {
  const cost = ({ x, y }) => {
    const ahead = (x - from.x) * wayX + (y - from.y) * wayY;
    const aside = Math.abs((x - from.x) * wayY - (y - from.y) * wayX);
    return ahead > 0 ? ahead + aside * 2 + (ahead < aside / 4 ? 1e6 : 0) : Infinity;
  };
  return points.filter((point) => cost(point) < Infinity).sort((a, b) => cost(a) - cost(b))[0];
}
