import { byId, html, show } from "./elements.js";
import { drawFabric } from "./fabric.js";
import { drawGroups, rings } from "./groups.js";
import { MOST_ROWS, drawControllers, drawEdge, drawEvents, drawFigures, drawHosts } from "./lists.js";
import { drawLoad } from "./load.js";
import { drawMatrix } from "./matrix.js";
import { drawNetworks, drawPorts } from "./networks.js";

const PAUSE = 2000; // milliseconds between readings
const MILLISECONDS_PER_PAIR = 0.5; // a large matrix costs central more to list, so it is read less often

let chosen = null;
let chosenNetwork = null;
let matrix = { pairs: [], due: 0 };

async function get(route) {
  const response = await fetch(route, { signal: AbortSignal.timeout(15000) });
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

const complain = (id, error) => show(id, error.message, (text) => html("p", { class: "bad" }, text));

async function refreshEdge() {
  const name = chosen;
  byId("edge-card").hidden = name === null;
  if (name === null) return;
  byId("edge-name").textContent = `Edge ${name}`;
  try {
    const agent = await get(`edge?${new URLSearchParams({ edge: name })}`);
    if (name === chosen) drawEdge(agent);
  } catch (error) {
    if (name === chosen) complain("edge", error);
  }
}

async function choose(name) {
  chosen = name;
  show("edge", null, () => []);
  await refreshEdge();
  byId("edge-card").scrollIntoView({ block: "nearest" });
}

async function refreshPorts() {
  const network = chosenNetwork;
  byId("ports-card").hidden = network === null;
  if (network === null) return;
  try {
    const answer = await get(`ports?${new URLSearchParams({ network, limit: MOST_ROWS })}`);
    if (network === chosenNetwork) drawPorts(network, answer);
  } catch (error) {
    if (network === chosenNetwork) complain("ports", error);
  }
}

async function chooseNetwork(name) {
  chosenNetwork = name;
  show("ports", null, () => []);
  await refreshPorts();
  byId("ports-card").scrollIntoView({ block: "nearest" });
}

async function refreshNetworks(declared) {
  byId("networks-card").hidden = !declared?.networks;
  if (declared?.networks) await get("networks").then(({ networks }) => drawNetworks(networks), (error) => complain("networks", error));
  await refreshPorts();
}

async function refresh() {
  const [status, { samples }] = await Promise.all([get("status"), get("history")]);
  const groups = rings(status);
  byId("about").textContent = `${status.name}: ${status.mode} mode, groups of up to ${status.group_size}`;
  drawFigures(status);
  drawGroups(groups);
  if (samples.length) drawLoad(samples);
  drawFabric(status.fabric);
  drawControllers(status);
  drawEvents(status);
  if (performance.now() >= matrix.due) {
    const { pairs } = await get("matrix");
    matrix = { pairs, due: performance.now() + MILLISECONDS_PER_PAIR * pairs.length };
  }
  drawMatrix(groups, matrix.pairs);
  await refreshNetworks(status.declared);
  await refreshEdge();
}

async function keepFresh() {
  if (!document.hidden) {
    const trouble = await refresh().then(() => null, (error) => error.message);
    document.body.classList.toggle("stale", trouble !== null);
    byId("link").textContent = trouble === null ? "live" : `out of date: ${trouble}`;
  }
  setTimeout(keepFresh, PAUSE);
}

document.addEventListener("click", ({ target }) => target.dataset.edge && choose(target.dataset.edge));
byId("groups").addEventListener("keydown", ({ key, target }) => {
  if (key === "Enter" && target.dataset.edge) choose(target.dataset.edge);
});
byId("networks").addEventListener("click", ({ target }) => target.dataset.network && chooseNetwork(target.dataset.network));
byId("ports-close").addEventListener("click", () => chooseNetwork(null));
byId("edge-close").addEventListener("click", () => choose(null));
byId("find").addEventListener("submit", (event) => {
  event.preventDefault();
  get("hosts").then(({ hosts }) => drawHosts(hosts, byId("words").value), (error) => complain("hosts", error));
});
keepFresh();
