import { byId, clock, html, number, shortened, show, svg } from "./elements.js";

const LINGER = 60; // seconds for which a failure that has ended is still shown
const MOST = 6;

export const failureText = ({ fault, edge, other }) => `${fault} of ${edge}${other ? ` to ${other}` : ""}`;

// The latest first. Their age is by central's clock.
export const recentIncidents = ({ incidents = [], time }) =>
  incidents.filter(({ ended }) => ended === null || time - ended < LINGER).toReversed();

const node = (x, y, name, kind, below) => [
  svg("circle", { class: `node ${kind}`, cx: x, cy: y, r: 8 }),
  svg("text", { x, y: y + (below ? 19 : -17) }, shortened(name, 16)),
];

// A link is drawn between its ends, with any way round above it. A dead edge is drawn beside its successor.
function picture({ fault, edge, other, via, successor }) {
  const far = other ?? (["control link", "silent"].includes(fault) ? "central" : null);
  const parts = far
    ? [svg("path", { class: "cut", d: "M58,62H192" }), svg("path", { class: "cross", d: "M119,56l12,12m0,-12l-12,12" }),
      ...(via ? [svg("path", { class: "detour", d: "M56,57L125,30L194,57" }), ...node(125, 30, via, "across")] : []),
      ...node(50, 62, edge, "member", true), ...node(200, 62, far, "member", true)]
    : successor
      ? [svg("path", { class: "handover", d: "M62,62H186m-7,-5l7,5l-7,5" }), ...node(50, 62, edge, "down", true),
        ...node(200, 62, successor, "designated", true)]
      : node(125, 62, edge, "down", true);
  return svg("svg", { viewBox: "0 0 250 92", "aria-hidden": true }, parts);
}

function card(incident) {
  const { fault, began, ended, via, successor } = incident;
  const lines = [
    via && `${fault === "data path" ? "detour" : "relayed"} through ${via}`,
    successor && `${successor} is the new designated switch`,
  ];
  return html("figure", { class: ended === null ? "standing" : "ended" }, picture(incident),
    html("figcaption", {}, html("strong", {}, failureText(incident)), lines.filter(Boolean).map((line) => html("div", {}, line)),
      html("small", {}, ended === null ? `since ${clock(began)}` : `at ${clock(began)}, mended after ${number(ended - began)} s`)));
}

export function drawIncidents(incidents) {
  byId("incidents-card").hidden = !incidents.length;
  show("incidents", incidents.slice(0, MOST), (shown) => shown.map(card));
}
