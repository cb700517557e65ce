import { byId, number, percent, shortened, show, svg } from "./elements.js";

const LAYERS = ["core", "aggregation", "edge"];
const STATES = ["off", "on", "draining", "waking", "failed"]; // the later are drawn on top
const [LEFT, ROW, MARGIN] = [84, 66, 22];

function picture({ switches, links, width }) {
  const layers = LAYERS.filter((layer) => switches.some((one) => one.layer === layer));
  const places = new Map();
  const marks = layers.flatMap((layer, row) => {
    const members = switches.filter((one) => one.layer === layer);
    const [step, y] = [(width - LEFT) / members.length, MARGIN + row * ROW];
    const size = Math.max(1, Math.min(14, step - 2));
    return [svg("text", { class: "start", y }, layer), ...members.flatMap(({ name, state }, place) => {
      const x = LEFT + step * (place + 0.5);
      places.set(name, `${x.toFixed(1)},${y}`);
      const box = { class: `switch ${state}`, x: x - size / 2, y: y - 6, width: size, height: 12, rx: 2 };
      const label = svg("text", { x, y: y + (row ? 16 : -15) }, shortened(name, Math.floor(step / 7)));
      return [svg("rect", box, svg("title", {}, `${name}: ${state}`)), ...(step > 40 ? [label] : [])];
    })];
  });
  // One path for each state, since a large fabric has thousands of links.
  const wires = STATES.map((state) => svg("path", {
    class: `wire ${state}`,
    d: links.filter((link) => link.state === state)
      .map(({ lower, upper }) => `M${places.get(lower)}L${places.get(upper)}`).join(""),
  }));
  const drawing = svg("svg", { viewBox: `0 0 ${width} ${2 * MARGIN + (layers.length - 1) * ROW}` }, wires, marks);
  drawing.style.setProperty("--width", Math.min(1.5, 16 / Math.sqrt(links.length)));
  return drawing;
}

export function drawFabric(fabric) {
  byId("fabric-card").hidden = !fabric;
  if (!fabric) return;
  const { switches, links, watts, full_watts, driven } = fabric;
  const asleep = links.filter(({ state }) => state === "off").length;
  byId("power").textContent = `${number(asleep)} of ${number(links.length)} links asleep; by the power model ` +
    `${number(watts)} of ${number(full_watts)} W, ${percent(1 - watts / full_watts || 0)} saved` +
    (driven === false ? ", were a hook to power them down" : "");
  show("fabric", { switches, links, width: byId("fabric").clientWidth }, picture);
}
