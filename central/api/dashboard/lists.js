import { byId, clock, html, note, number, percent, show, table } from "./elements.js";
import { failureText } from "./incidents.js";

export const MOST_ROWS = 500;
const time = (seconds) => html("time", {}, clock(seconds));
export const edgeButton = (name) => html("button", { type: "button", "data-edge": name }, name);

export function capped(header, rows, cells) {
  const more = rows.length > MOST_ROWS ? [note(`The first ${MOST_ROWS} of ${number(rows.length)}.`)] : [];
  return [...more, table(header, rows.slice(0, MOST_ROWS).map(cells))];
}

export function drawFigures(status) {
  const up = status.edges.filter((edge) => edge.up).length;
  const { local, central } = status.flows;
  const figures = [
    ["Edges up", `${up} of ${status.edges.length}`, up < status.edges.length],
    ["Groups", number(status.groups.length)],
    ["Hosts", number(status.hosts)],
    ["Tenants", number(status.tenants)],
    ["Requests a second", number(status.requests.per_second)],
    ["Local, since the start", local + central ? percent(local / (local + central)) : "no flows"],
  ];
  show("figures", figures, () => figures.map(([name, value, bad]) =>
    html("div", {}, html("dt", {}, name), html("dd", { class: bad ? "bad" : "" }, value))));
}

export function drawEvents({ failures, warnings = [], controllers = [], events }) {
  const troubles = [
    ...failures.map(failureText),
    ...controllers.filter(({ unfit }) => unfit).map(({ name, unfit }) => `${name} is unfit: ${unfit}`),
    ...warnings,
  ];
  byId("failures-card").hidden = !troubles.length;
  show("failures", troubles, () => troubles.map((text) => html("li", {}, text)));
  show("events", events, () => table(["time", "event"], events.toReversed().map(({ time: at, text }) =>
    [time(at), html("span", { class: text.startsWith("failed") ? "bad" : "" }, text)])));
}

export function drawControllers({ name, controllers, leader, migrations, policy, store }) {
  byId("cluster").textContent = controllers
    ? `policy ${policy}; etcd is ${store.up ? "up" : "DOWN"}; migrations: ${number(migrations.total)}` : "";
  if (!controllers) return show("controllers", name, () => note(`${name} runs alone, as master of every edge.`));
  const row = (one) => one.up
    ? [one.name, (one.unfit ? "unfit" : one.draining ? "draining" : "up") + (one.name === leader ? ", leader" : ""), one.edges,
      [html("meter", { value: one.load, max: one.capacity }), percent(one.load / one.capacity)], percent(one.cpu)]
    : [one.name, html("span", { class: "bad" }, "down"), "", "", ""];
  const moves = migrations.recent.toReversed().map((move) =>
    [time(move.time), move.edge, move.from, move.to, `${number(1000 * move.seconds)} ms`]);
  show("controllers", [controllers, leader, migrations], () => [
    table(["controller", "state", "edges", "load", "CPU"], controllers.map(row)),
    ...(moves.length ? [table(["migrated at", "edge", "from", "to", "took"], moves)] : []),
  ]);
}

export function drawHosts(hosts, query) {
  const words = query.toLowerCase().split(/\s+/).filter(Boolean);
  const found = hosts.filter(({ tenant, mac, ips, edge }) => words.every((word) =>
    /^\d+$/.test(word) ? word === `${tenant}` || word === edge
      : [mac, edge.toLowerCase(), ...ips].some((text) => text.includes(word))));
  show("hosts", found, () => found.length
    ? capped(["tenant", "MAC", "addresses", "edge"], found,
      ({ tenant, mac, ips, edge }) => [tenant, mac, ips.join(" "), edgeButton(edge)])
    : note("No host matches."));
}

export function drawEdge(agent) {
  const facts = `${agent.address}; ${agent.gfib} G-FIB of ${Object.keys(agent.filters).length} filters in ` +
    `${number(agent.filter_bytes)} bytes; ${number(agent.rules)} rules; ` +
    `guests: ${[...agent.guests, ...(agent.guests_on_demand ?? [])].join(", ") || "none"}`;
  const ports = new Map(Object.entries(agent.ports).map(([port, tenant]) => [port, { tenant, hosts: [] }]));
  for (const { port, mac, ips } of agent.hosts) ports.get(port)?.hosts.push([mac, ...ips].join(" "));
  show("edge", [facts, agent.warnings, [...ports]], () => [
    note(facts),
    ...agent.warnings.map((warning) => html("p", { class: "bad" }, warning)),
    ...capped(["port", "tenant", "hosts"], [...ports], ([port, { tenant, hosts }]) => [port, tenant, hosts.join("; ")]),
  ]);
}
