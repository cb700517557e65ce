import { byId, clock, number, svg } from "./elements.js";

const [HEIGHT, LEFT, TOP, BOTTOM] = [140, 48, 8, 20];
const SHORTEST = 60; // seconds across a chart
const SHARE_WINDOW = 10; // seconds; edges report their flows in batches

// The share of the flows that were new in the moments before each sample, or null where there were none.
export function shares(samples) {
  let from = 0;
  return samples.map((sample) => {
    while (samples[from + 1]?.time <= sample.time - SHARE_WINDOW) from += 1;
    const [local, central] = ["local", "central"].map((who) => sample[who] - samples[from][who]);
    return local >= 0 && central >= 0 && local + central > 0 ? local / (local + central) : null;
  });
}

function chart(id, times, values, top, label) {
  const width = byId(id).clientWidth;
  const end = times.at(-1);
  const start = Math.min(times[0], end - SHORTEST);
  const x = (time) => LEFT + ((width - LEFT - 2) * (time - start)) / (end - start);
  const y = (value) => TOP + (HEIGHT - TOP - BOTTOM) * (1 - value / top);
  const runs = [[]];
  values.forEach((value, at) => (value === null ? runs.push([]) : runs.at(-1).push([x(times[at]), y(value)])));
  byId(id).replaceChildren(svg("svg", { viewBox: `0 0 ${width} ${HEIGHT}`, role: "img" },
    [0, top / 2, top].flatMap((value) => [
      svg("line", { class: "grid", x1: LEFT, x2: width, y1: y(value), y2: y(value) }),
      svg("text", { class: "end", x: LEFT - 6, y: y(value) }, label(value)),
    ]),
    svg("text", { class: "start", x: LEFT, y: HEIGHT - 6 }, clock(start)),
    svg("text", { class: "end", x: width, y: HEIGHT - 6 }, clock(end)),
    runs.filter((run) => run.length).flatMap((run) => [
      svg("path", { class: "area", d: `M${run[0][0]},${y(0)}L${run.join("L")}V${y(0)}Z` }),
      svg("path", { class: "curve", d: `M${run[0]}L${run.join("L")}` }),
    ])));
}

export function drawLoad(samples) {
  const times = samples.map(({ time }) => time);
  const loads = samples.map(({ per_second }) => per_second);
  const most = Math.max(1, ...loads);
  const top = [1, 2, 4, 6, 10].map((step) => step * 10 ** Math.floor(Math.log10(most))).find((one) => one >= most);
  chart("load", times, loads, top, number);
  chart("share", times, shares(samples), 1, (share) => `${100 * share}%`);
}
