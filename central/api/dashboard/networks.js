import { byId, html, note, number, show, table } from "./elements.js";
import { MOST_ROWS, capped, edgeButton } from "./lists.js";

const lines = (texts) => html("span", {}, ...texts.flatMap((text) => [text, html("br", {})]));

const ruleText = ({ direction, protocol = "any", port, remote }) =>
  [direction, protocol, port, remote && `${direction === "in" ? "from" : "to"} ${remote}`].filter((word) => word !== undefined).join(" ");

function gateways({ external, served_by: all, active }) {
  if (!external) return "";
  const standbys = all.filter((edge) => !active.includes(edge));
  return html("span", {}, ...(active.length ? active.map(edgeButton) : [html("span", { class: "bad" }, "none is active")]),
    standbys.length ? ` then ${standbys.join(", ")}` : "");
}

// For each kind that is declared: its columns, and the row of one.
export const KINDS = {
  networks: [["network", "tenant", "subnets", "DHCP", "ports", "router"], ({ name, tenant, subnets, dhcp, ports, router, external }) => [
    html("button", { type: "button", "data-network": name }, name), tenant, subnets.join(" "),
    ...(external ? ["", "external", ""] : [dhcp ? "on" : "off", number(ports), router ?? ""])]],
  routers: [["router", "networks", "static routes", "way out", "gateway"], (one) => [
    one.name, one.networks.join(", "), lines(one.routes.map(({ to, via }) => `${to} via ${via}`)),
    one.external && `${one.external}, ${one.nat ? "as" : "with no NAT, at"} ${one.ips.join(" ")}`, gateways(one)]],
  security_groups: [["group", "ports", "rules"], ({ name, ports, rules }) => [name, number(ports), lines(rules.map(ruleText))]],
  floating_ips: [["name", "address", "port", "port's address"], ({ name, ip, port, port_ip: inner }) => [name, ip, port, inner]],
};

export function drawDeclared(kind, entries) {
  const [columns, row] = KINDS[kind];
  show(kind, entries, () => capped(columns, entries, row));
}

export function drawPorts(network, { ports, total }) {
  byId("ports-name").textContent = `Ports of ${network}`;
  const row = ({ name, hostname, mac, ips, locked, security_groups: groups, bound }) =>
    [name, hostname, mac, ips.join(" "), locked ? "yes" : "no", groups.join(", "), bound === null ? "" : edgeButton(bound)];
  show("ports", [ports, total], () => total
    ? [...(total > MOST_ROWS ? [note(`The first ${MOST_ROWS} of ${number(total)}.`)] : []),
      table(["port", "host name", "MAC", "addresses", "locked", "security groups", "bound on"], ports.map(row))]
    : note("It has no ports."));
}
