import { byId, html, show } from "./elements.js";
import { drawExplanation, question } from "./explain.js";
import { drawFabric } from "./fabric.js";
import { drawGroups, rings } from "./groups.js";
import { drawIncidents, recentIncidents } from "./incidents.js";
import { MOST_ROWS, drawControllers, drawEdge, drawEvents, drawFigures, drawHosts } from "./lists.js";
import { drawLoad } from "./load.js";
import { drawMatrix } from "./matrix.js";
import { KINDS, drawDeclared, drawPorts } from "./networks.js";

const PAUSE = 2000; // milliseconds between readings
const QUICKEST = 500; // the same for the state of a small network, so that a failover is seen as it happens
const MILLISECONDS_PER_EDGE = 15;
const MILLISECONDS_PER_PAIR = 0.5; // a large matrix costs central more to list, so it is read less often

let matrix = { pairs: [], due: 0 };
let pause = PAUSE;
let detailsDue = 0;

async function get(route) {
  const response = await fetch(route, { signal: AbortSignal.timeout(15000) });
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

const complain = (id, error) => show(id, error.message, (text) => html("p", { class: "bad" }, text));

// A card that shows whichever thing was last chosen, and is hidden while none is.
function detailCard(id, read, draw) {
  let chosen = null;
  let awaited = null;
  async function refreshCard() {
    const name = chosen;
    byId(`${id}-card`).hidden = name === null;
    if (name === null || name === awaited) return;
    awaited = name;
    await read(name).then((answer) => name === chosen && draw(name, answer), (error) => name === chosen && complain(id, error));
    if (awaited === name) awaited = null;
  }
  async function choose(name) {
    chosen = name;
    show(id, null, () => []);
    await refreshCard();
    byId(`${id}-card`).scrollIntoView({ block: "nearest" });
  }
  byId(`${id}-close`).addEventListener("click", () => choose(null));
  return { choose, refresh: refreshCard };
}

const edgeCard = detailCard("edge", (edge) => {
  byId("edge-name").textContent = `Edge ${edge}`;
  return get(`edge?${new URLSearchParams({ edge })}`);
}, (_, agent) => drawEdge(agent));
const portsCard = detailCard("ports", (network) => get(`ports?${new URLSearchParams({ network, limit: MOST_ROWS })}`), drawPorts);

async function refreshNetworks(declared) {
  for (const kind of Object.keys(KINDS)) {
    byId(`${kind}-card`).hidden = !declared?.[kind];
    if (declared?.[kind]) await get(kind.replace("_", "-")).then((answer) => drawDeclared(kind, answer[kind]), (error) => complain(kind, error));
  }
  await portsCard.refresh();
}

async function refresh() {
  const status = await get("status");
  const [groups, incidents] = [rings(status), recentIncidents(status)];
  pause = Math.min(PAUSE, Math.max(QUICKEST, MILLISECONDS_PER_EDGE * status.edges.length));
  byId("about").textContent = `${status.name}: ${status.mode} mode, groups of up to ${status.group_size}`;
  drawFigures(status);
  drawGroups(groups, incidents);
  drawIncidents(incidents);
  drawFabric(status.fabric);
  drawControllers(status);
  drawEvents(status);
  if (performance.now() < detailsDue) return;
  detailsDue = performance.now() + PAUSE;
  const { samples } = await get("history");
  if (samples.length) drawLoad(samples);
  if (performance.now() >= matrix.due) {
    const { pairs } = await get("matrix");
    matrix = { pairs, due: performance.now() + MILLISECONDS_PER_PAIR * pairs.length };
  }
  drawMatrix(groups, matrix.pairs);
  await refreshNetworks(status.declared);
  edgeCard.refresh(); // not awaited: a frozen agent would hold up the page just when it has news
}

async function keepFresh() {
  if (!document.hidden) {
    const trouble = await refresh().then(() => null, (error) => error.message);
    document.body.classList.toggle("stale", trouble !== null);
    byId("link").textContent = trouble === null ? "live" : `out of date: ${trouble}`;
  }
  setTimeout(keepFresh, pause);
}

document.addEventListener("click", ({ target }) => target.dataset.edge && edgeCard.choose(target.dataset.edge));
byId("groups").addEventListener("keydown", ({ key, target }) => {
  if (key === "Enter" && target.dataset.edge) edgeCard.choose(target.dataset.edge);
});
byId("networks").addEventListener("click", ({ target }) => target.dataset.network && portsCard.choose(target.dataset.network));
byId("find").addEventListener("submit", (event) => {
  event.preventDefault();
  get("hosts").then(({ hosts }) => drawHosts(hosts, byId("words").value), (error) => complain("hosts", error));
});
byId("explain").addEventListener("submit", (event) => {
  event.preventDefault();
  get(`explain?${question(event.target)}`).then(drawExplanation, (error) => complain("explanation", error));
});
keepFresh();
