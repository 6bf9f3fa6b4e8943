// What an administrator sees of the whole site. Each list comes from the API that owns it.

import { V1, get } from "./api.js";
import { badge, button, fill, h, heading, onResize, problem, table } from "./dom.js";
import { plot } from "./plot.js";
import { count, minutesTo, moment, nameOf, sentence, size, timeLeft } from "./words.js";

const AUDIT_PAGE = 100;
const HOUR = 3_600_000;
/** OneFlow's numbers for the states of a service. */
const SERVICE_STATES = {
  0: ["pending", "starting"],
  1: ["deploying", "starting"],
  2: ["running", "ready"],
  3: ["undeploying", "starting"],
  4: ["warning", "starting"],
  5: ["done"],
  6: ["failed to undeploy", "failed"],
  7: ["failed to deploy", "failed"],
  8: ["scaling", "starting"],
  9: ["failed to scale", "failed"],
  10: ["cooling down", "starting"],
  15: ["on hold"],
};
const SECTIONS = {
  capacity,
  machines,
  tickets,
  pools,
  services,
  packages,
  volumes,
  images,
  users,
  trust,
  audit,
};

export async function sitePage(view, { subject, signal, site }) {
  const current = Object.hasOwn(SECTIONS, subject) ? subject : "capacity";
  const tab = (name) => {
    const isCurrent = name === current;
    return h(
      "a",
      {
        href: `#/site/${name}`,
        "aria-current": isCurrent && "page",
        "data-first": isCurrent && !!subject,
      },
      name,
    );
  };
  const tabs = h("nav.tabs", { "aria-label": "Site" }, Object.keys(SECTIONS).map(tab));
  const content = await SECTIONS[current]({ signal, site }).catch(problem);
  fill(view, heading("Site", h("span.soft", site.authority)), tabs, content);
}

const named = (text) => h("span.name", text);
const who = (urn) => urn && h("span", { title: urn }, nameOf(urn));
const when = (time) => h("span.unbroken", moment(time));

function expiry(time) {
  if (!time) return "";
  const isNear = minutesTo(time) < 30 * 1440;
  return [
    h(isNear ? "span.lease.short" : "span.lease", timeLeft(time)),
    " ",
    h("span.soft", when(time)),
  ];
}

async function capacity({ signal, site }) {
  const { limits, held, history } = await get(`${V1}/capacity`);
  const hours = Math.min(
    168,
    Math.max(1, (Date.now() - new Date(history[0]?.at ?? Date.now())) / HOUR),
  );
  const [unit, length] =
    hours > 48 ? ["days", 24 * HOUR] : hours > 2 ? ["hours", HOUR] : ["minutes", 60_000];
  const span = (hours * HOUR) / length;
  const ago = (time) => Math.min(span, Math.max(0, (Date.now() - time) / length));

  function gauge([title, key, say = String, scale = 1]) {
    const steps = history.flatMap((sample, index) => {
      const start = new Date(sample.at).getTime();
      const [end, next] = [start + HOUR / 12, new Date(history[index + 1]?.at ?? Date.now())];
      const [peak, after] = [sample.peak[key], sample.held[key]];
      return [
        [start, peak],
        [end, peak],
        [end, after],
        [next, after],
      ];
    });
    if (history[0]?.serial === 1) steps.unshift([0, 0], [new Date(history[0].at), 0]);
    const line = steps.map(([time, value]) => [ago(time), value / scale]);
    const chart = plot(scale > 1 ? `${title}, GiB` : title);
    const draw = () => chart.show(`by ${unit} ago`, { span, top: 4, lines: [line] });
    onResize(chart.element, signal, draw);
    const limit = limits[key];
    const figure = h(
      "p",
      h("span.figure", say(held[key])),
      h("span.soft", limit ? ` of ${say(limit)}` : " with no limit"),
    );
    return h(
      "div.card.gauge",
      chart.element,
      figure,
      h("progress", { value: limit ? held[key] : 0, max: limit, "aria-label": title }),
    );
  }
  const resources = [
    ["Nodes", "nodes"],
    ["Links", "links"],
    ["Memory", "memory_mib", size, 1024],
    ["Storage", "storage_mib", size, 1024],
  ];
  const notices = site.notices.map((notice) => h("li", sentence(notice)));
  return [
    notices.length > 0 && h("ul.notice.warnings", notices),
    h("div.gauges", resources.map(gauge)),
  ];
}

async function machines() {
  const { outage, machines } = await get(`${V1}/cluster`);
  const columns = {
    Machine: (it) => [named(it.name), " ", it.exclusive && badge("exclusive")],
    State: (it) => badge(it.status, { online: "ready", offline: "failed" }[it.status]),
    Hardware: (it) => `${it.architecture}, ${count(it.cores, "core")}, ${size(it.memory_mib)}`,
    Nodes: (it) => `${it.held.nodes} of ${it.limits.nodes}`,
    "Memory promised": (it) => `${size(it.held.memory_mib)} of ${size(it.limits.memory_mib)}`,
    Trouble: (it) => it.reason,
  };
  return [
    outage && h("ul.notice.warnings", h("li", `The cluster cannot be reached: ${outage}`)),
    table(machines, columns, "No machine has been seen yet."),
  ];
}

async function tickets() {
  const columns = {
    Ticket: (it) => it.serial,
    Slice: (it) => named(who(it.slice)),
    Holder: (it) => who(it.holder),
    Issued: (it) => when(it.issued),
    Outcome: ({ outcome }) =>
      badge(outcome ?? "open", { redeemed: "ready", null: "starting" }[outcome]),
    Ended: (it) => when(it.ended),
  };
  return table(await get(`${V1}/tickets`), columns, "No ticket has been issued lately.");
}

async function pools() {
  const all = Object.entries((await get("/api/v3/status")).pools).map(([name, pool]) => ({
    name,
    ...pool,
  }));
  const columns = {
    Pool: (it) => named(it.name),
    Ready: (it) => `${it.ready} of ${it.max}`,
    Starting: (it) => it.pending,
    "Checked out": (it) => it.running,
    Trouble: (it) => it.error,
  };
  return table(
    all,
    columns,
    "There are no pools. A [pools.NAME] section in the settings makes one.",
  );
}

async function services() {
  const all = (await get("/service")).DOCUMENT_POOL.DOCUMENT ?? [];
  const columns = {
    Service: (it) => named(it.NAME),
    Number: (it) => it.ID,
    State: (it) => badge(...SERVICE_STATES[it.TEMPLATE.BODY.state]),
    Roles: (it) =>
      it.TEMPLATE.BODY.roles.map((role) => `${role.name} × ${role.nodes.length}`).join(", "),
    Owner: (it) => it.UNAME,
  };
  return table(all, columns, "There are no services.");
}

async function packages() {
  const columns = {
    Package: (it) => named(it.name),
    Version: (it) => it.version,
    Memory: (it) => size(it.max_physical_memory),
    CPU: (it) => it.cpu_cap && count(it.cpu_cap / 100, "core"),
    Disk: (it) => size(it.quota),
    State: (it) => (it.active ? badge("active", "ready") : badge("inactive")),
  };
  return table(await get("/packages"), columns, "There are no packages.");
}

async function volumes() {
  const [all, people] = await Promise.all([get("/volumes"), get(`${V1}/users`)]);
  const columns = {
    Volume: (it) => named(it.name),
    State: (it) => badge(it.state),
    Size: (it) => size(it.size),
    Owner: (it) => people.find(({ uuid }) => uuid === it.owner_uuid)?.name ?? it.owner_uuid,
    "Used by": (it) => count(it.refs?.length ?? 0, "node"),
    Made: (it) => when(it.create_timestamp),
  };
  return table(all, columns, "There are no volumes.");
}

async function images() {
  const columns = {
    Image: (it) => [named(it.name), " ", it.default && badge("default", "ready")],
    System: (it) => [it.os, it.version].filter(Boolean).join(" "),
    Source: (it) => it.source,
    Made: (it) => (new Date(it.created) > 0 ? when(it.created) : h("span.soft", "built in")),
  };
  return table(await get(`${V1}/images`), columns, "There are no images.");
}

async function users() {
  const columns = {
    User: (it) => named(it.name),
    Role: (it) =>
      it.revoked ? badge("revoked", "failed") : it.admin ? "Administrator" : "Experimenter",
    Groups: (it) => it.groups.join(", "),
    Certificate: (it) => !it.revoked && expiry(it.certificate_expires),
  };
  return table(await get(`${V1}/users`), columns, "Nobody is enrolled.");
}

async function trust() {
  const columns = {
    Authority: (it) => named(it.authority?.split("+")[1]),
    Kind: (it) => (it.kind === "crl" ? "Revocation list" : "Root"),
    Expiry: (it) => expiry(it.until),
    Fingerprint: (it) => h("code", { title: it.fingerprint }, it.fingerprint.slice(0, 16)),
    Note: (it) => it.note,
  };
  return table(
    await get(`${V1}/trust`),
    columns,
    "Only this site's own root is trusted. `tessera trust add` adds a federation's.",
  );
}

async function audit() {
  const columns = {
    When: (it) => when(it.at),
    Who: (it) => [
      who(it.actor) ?? h("span.soft", "the server"),
      it.on_behalf_of && [" for ", who(it.on_behalf_of)],
    ],
    Slice: (it) => named(who(it.slice)),
    What: (it) => it.changes.join("; "),
    Through: (it) => [it.api, h("div.soft", it.call)],
  };
  const [list, entries] = [h("div"), []];
  const older = button("Show older", more);
  async function more() {
    const before = entries.length ? `&before=${entries.at(-1).serial}` : "";
    const page = await get(`${V1}/audit?limit=${AUDIT_PAGE}${before}`);
    entries.push(...page);
    fill(list, table(entries, columns, "Nothing has been done yet."));
    older.hidden = page.length < AUDIT_PAGE;
  }
  await more();
  return [list, h("div.row", older)];
}
