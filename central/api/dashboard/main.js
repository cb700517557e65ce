import { byId, html, show } from "./elements.js";
import { drawFabric } from "./fabric.js";
import { drawGroups, rings } from "./groups.js";
import { drawControllers, drawEdge, drawEvents, drawFigures, drawHosts } from "./lists.js";
import { drawLoad } from "./load.js";
import { drawMatrix } from "./matrix.js";

const PAUSE = 2000; // milliseconds between readings
const MILLISECONDS_PER_PAIR = 0.5; // a large matrix costs central more to list, so it is read less often

let chosen = null;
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
byId("edge-close").addEventListener("click", () => choose(null));
byId("find").addEventListener("submit", (event) => {
  event.preventDefault();
  get("hosts").then(({ hosts }) => drawHosts(hosts, byId("words").value), (error) => complain("hosts", error));
});
keepFresh();
