// One node: how to reach it, what its start-up services printed, and what it uses.

import { V1, get, path, post } from "./api.js";
import { badge, button, copyable, h, problem, refill, repeat } from "./dom.js";
import { plot } from "./plot.js";
import { sentence, shapingOfEnd, shellWord, size, stateOf } from "./words.js";

const SPAN_SECONDS = 120;
const SAMPLE_MILLISECONDS = 1500;

export function nodePanel(slice, id, { site, signal, openTerminal }) {
  const sliceUrl = V1 + path`/slices/${slice.urn}`;
  const url = sliceUrl + path`/nodes/${id}`;
  const [title, access, ports, logs] = [
    h("div.title"),
    h("div.stack.tight"),
    h("section"),
    h("section"),
  ];
  const meters = usage(url);
  let node, seen;

  async function showAccess() {
    const restart = button("Restart node", () => post(`${sliceUrl}/restart`, { node: id }));
    try {
      const login = await get(`${url}/login`);
      const line = `ssh -p ${node.port} ${login}@${shellWord(site.hostname)}`;
      refill(
        access,
        copyable(line),
        h("div.row", button("Open terminal", openTerminal, "primary"), restart),
      );
    } catch (error) {
      refill(access, h("p.soft", sentence(error.message)), h("div.row", restart));
    }
  }
  async function showLogs() {
    if (!node.services) return;
    const entries = await get(`${url}/logs`).then(
      (all) => all.map(log),
      (error) => h("p.soft", sentence(error.message)),
    );
    refill(logs, h("h3", "Start-up logs"), entries);
  }
  function show(current) {
    node = current.nodes.find((it) => it.id === id) ?? { ...node, status: "deleted" };
    refill(
      title,
      h("h2", id),
      badge(stateOf(node)),
      node.error && problem({ message: node.error }),
    );
    refill(ports, node.interfaces.length > 0 && [h("h3", "Interfaces"), interfaces(current, node)]);
    if (seen === (seen = JSON.stringify(node))) return;
    showAccess();
    showLogs();
  }

  show(slice);
  repeat(SAMPLE_MILLISECONDS, signal, () =>
    Promise.all([meters.sample(), node.services_running && showLogs()]),
  );
  return { element: [h("section.stack.tight", title, access), ports, logs, meters.element], show };
}

function interfaces({ links }, node) {
  const item = ({ id, device, address }) => {
    const isMine = (end) => end.node === node.id && end.interface === id;
    const link = links.find(({ shaping }) => shaping.some(isMine));
    const peer = link?.members.length === 2 ? link.shaping.find((end) => !isMine(end)) : null;
    const where = peer ? `to ${peer.node}` : link ? `on ${link.id}` : "on no link";
    const lines = link ? shapingOfEnd(link.shaping.find(isMine)) : [];
    const summary = [
      h("code.soft", device),
      " ",
      h("code", address ?? "no address"),
      " ",
      h("span.soft", where),
    ];
    return h(
      "li",
      summary,
      lines.map((line) => h("div.soft", line)),
    );
  };
  return h("ul.items", node.interfaces.map(item));
}

function log({ service, status, log }) {
  const ending =
    status === null
      ? badge("not finished", "starting")
      : badge(`exit ${status}`, status ? "failed" : "ready");
  return h(
    "div.log",
    h("div.title", h("code", service), ending),
    log && h("pre", { tabindex: 0 }, log),
  );
}

/** The server has counters, so the rates are of the time that this panel has been open. */
function usage(url) {
  const [cpu, memory, traffic] = [plot("CPU"), plot("Memory"), plot("Traffic", ["in", "out"])];
  let readings = [];

  async function sample() {
    const reading = await get(`${url}/usage`).catch(() => null);
    const now = performance.now() / 1000;
    readings = readings.filter(({ at }) => now - at < SPAN_SECONDS);
    if (reading) readings.push({ ...reading, at: now });
    const rate = (key, scale) =>
      readings.slice(1).map((later, index) => {
        const earlier = readings[index];
        return [
          now - later.at,
          (Math.max(0, later[key] - earlier[key]) * scale) / (later.at - earlier.at),
        ];
      });
    const last = (points) => Number((points.at(-1)?.[1] ?? 0).toFixed(1));
    const busy = rate("cpu_seconds", 100);
    const held = readings.map(({ at, memory_bytes }) => [now - at, memory_bytes / 2 ** 20]);
    const flows = (scale) => [rate("received_bytes", scale), rate("sent_bytes", scale)];
    const [unit, scale] = flows(8e-6)
      .flat()
      .some(([, it]) => it > 1)
      ? ["Mbit/s", 8e-6]
      : ["kbit/s", 8e-3];
    const span = now - readings[0]?.at > 29 ? SPAN_SECONDS : 30;
    const said = (text) => (reading ? text : "not running");
    await Promise.all([
      cpu.show(said(`${last(busy)}% of a core`), { span, top: 10, lines: [busy] }),
      memory.show(said(size(last(held))), { span, top: 4, lines: [held] }),
      traffic.show(said(`${flows(scale).map(last).join(" / ")} ${unit}`), {
        span,
        top: 10,
        lines: flows(scale),
      }),
    ]);
  }
  const plots = [cpu, memory, traffic].map((it) => it.element);
  return { element: h("section", h("h3", "Usage, by seconds ago"), plots), sample };
}
