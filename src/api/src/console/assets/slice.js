// The list of slices, and one slice as it runs.

import { V1, follow, get, path, post, remove } from "./api.js";
import {
  ask,
  badge,
  button,
  field,
  fill,
  h,
  heading,
  problem,
  refill,
  repeat,
  table,
  toast,
} from "./dom.js";
import { drawing } from "./drawing.js";
import { nodePanel } from "./node.js";
import { terminal } from "./terminal.js";
import { count, minutesTo, moment, nameOf, shapingOfEnd, stateOf, timeLeft } from "./words.js";

const DAY = 86_400_000;
const STATES = { changing: "starting", shutdown: "shut down" };

export async function slicesPage(view, { signal }) {
  const list = h("div");
  const columns = {
    Slice: ({ urn, name }) => h("a.name", { href: path`#/slices/${urn}` }, name),
    State: state,
    "Time left": lease,
    Nodes: ({ nodes }) => nodes.length,
    Links: ({ links }) => links.length,
    Owner: ({ owner }) => h("span", { title: owner }, nameOf(owner)),
    Authority: ({ urn }) => h("span.soft", urn.split("+")[1]),
  };
  const start = (label) => h("a.button.primary", { href: "#/new" }, label);
  const invitation = () => [h("strong", "No slices yet"), "Drop in an RSpec, or try an example."];
  fill(view, heading("Slices", h("div.actions", start("New experiment"))), list);
  await follow(null, signal, async () => {
    refill(list, table((await get(`${V1}/slices`)).reverse(), columns, invitation()));
  });
}

export async function slicePage(view, { subject, signal, user, site }) {
  const url = V1 + path`/slices/${subject}`;
  const [facts, actions, dock] = [h("div.facts"), h("div.actions"), h("div.dock")];
  const aside = h("aside.card", { "aria-label": "Details" });
  const picture = drawing(signal, select);
  const [panels, shells] = [succession(signal), succession(signal)];
  let slice, panel;

  function select(id) {
    const scope = panels();
    const openTerminal = () => fill(dock, terminal(slice, id, shells(), closeTerminal));
    panel = id === null ? null : nodePanel(slice, id, { site, signal: scope, openTerminal });
    fill(aside, panel?.element);
    show();
  }
  function closeTerminal() {
    shells();
    fill(dock);
    picture.focus();
  }
  function show() {
    const ready = slice.nodes.filter((node) => stateOf(node) === "ready").length;
    const tally = `${ready} of ${count(slice.nodes.length, "node")} ready`;
    refill(facts, state(slice), h("span.soft", { role: "status" }, tally), lease(slice));
    refill(actions, orders(slice, url, user, site));
    if (panel) panel.show(slice);
    else refill(aside, overview(slice));
  }

  const bench = h("div.bench", picture.element, aside, dock);
  fill(view, heading(nameOf(subject ?? ""), facts, actions), bench);
  await follow(subject, signal, async () => {
    try {
      slice = await get(url);
    } catch (error) {
      if (!slice || ![403, 404].includes(error.status)) throw error;
      toast(`The slice ${slice.name} is gone.`);
      location.hash = "#/";
      return;
    }
    await picture.show(slice).catch((error) => fill(picture.element, problem(error)));
    show();
  });
  repeat(20_000, signal, show);
}

/** Each call ends what the call before it began, and gives the signal of the next. */
function succession(signal) {
  let current;
  return () => {
    current?.abort();
    current = new AbortController();
    return AbortSignal.any([signal, current.signal]);
  };
}

function state({ status }) {
  return badge(STATES[status] ?? status);
}

function lease({ expires }) {
  const isShort = expires && minutesTo(expires) < 120;
  return h(
    isShort ? "span.lease.short" : "span.lease",
    { title: moment(expires) },
    timeLeft(expires),
  );
}

function overview({ links, owner, expires }) {
  const end = (it) => shapingOfEnd(it).map((line) => h("div.soft", `${it.node} ${line}`));
  const link = ({ id, members, down, shaping }) =>
    h(
      "li",
      h("strong", id),
      " ",
      down && badge("down", "failed"),
      h("div.soft", members.join(" – ")),
      shaping.map(end),
    );
  const until = timeLeft(expires).endsWith("left") && [h("dt", "Ends"), h("dd", moment(expires))];
  return [
    h("section", h("p.soft", "Choose a node for its terminal, logs and plots.")),
    h("section", h("dl", h("dt", "Owner"), h("dd", nameOf(owner)), until)),
    links.length > 0 &&
      h("section", h("h3", count(links.length, "link")), h("ul.items", links.map(link))),
  ];
}

function orders({ name, urn, status }, url, user, site) {
  const confirmed = (verb, effect, action, kind) => async () => {
    if (await ask(`${verb} ${name}?`, h("p", effect), verb, kind)) await action();
  };
  const authority = urn.split("+")[1];
  const isRenewable = authority.split(":")[0] === site.authority && !authority.endsWith(":managed");
  const restart = () => post(`${url}/restart`);
  const shutDown = (clear) => post(`${url}/shutdown`, { clear });
  const frozen =
    "Its nodes are frozen and cut off, and keep their files. Only an administrator can resume it.";
  const oversight =
    status === "shutdown"
      ? button("Resume", () => shutDown(true))
      : button(
          "Shut down",
          confirmed("Shut down", frozen, () => shutDown(false), "danger"),
        );
  return [
    isRenewable && button("Renew", () => renew(name, url)),
    button(
      "Restart",
      confirmed("Restart", "Every node boots again, and keeps its files.", restart),
    ),
    user.admin && oversight,
    button(
      "Delete",
      confirmed(
        "Delete",
        "Its nodes and their files are gone for good.",
        () => remove(url),
        "danger",
      ),
      "wary",
    ),
  ];
}

async function renew(name, url) {
  const left = minutesTo((await get(url)).expires) / 1440;
  const days = h("input", {
    type: "number",
    min: 1,
    max: 36_500,
    value: Math.round(left) + 7,
    required: "",
  });
  if (!(await ask(`Renew ${name}`, field("Days from now", days), "Renew"))) return;
  const until = new Date(Date.now() + days.value * DAY).toISOString().replace(/\.\d+/, "");
  await post(`${url}/renew`, { until });
  toast(`${name} lasts until ${moment(until)}.`);
}
