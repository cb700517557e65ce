import { byId, html, note, number, show, table } from "./elements.js";
import { MOST_ROWS, capped, edgeButton } from "./lists.js";

export function drawNetworks(networks) {
  const row = ({ name, tenant, subnets, dhcp, ports }) => [
    html("button", { type: "button", "data-network": name }, name), tenant, subnets.join(" "), dhcp ? "on" : "off", number(ports)];
  show("networks", networks, () => capped(["network", "tenant", "subnets", "DHCP", "ports"], networks, row));
}

export function drawPorts(network, { ports, total }) {
  byId("ports-name").textContent = `Ports of ${network}`;
  const row = ({ name, hostname, mac, ips, locked, bound }) =>
    [name, hostname, mac, ips.join(" "), locked ? "yes" : "no", bound === null ? "" : edgeButton(bound)];
  show("ports", [ports, total], () => total
    ? [...(total > MOST_ROWS ? [note(`The first ${MOST_ROWS} of ${number(total)}.`)] : []),
      table(["port", "host name", "MAC", "addresses", "locked", "bound on"], ports.map(row))]
    : note("It has no ports."));
}
