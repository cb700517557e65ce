import { html, note, show, table } from "./elements.js";

// The fields of the form that are filled in.
export const question = (form) =>
  new URLSearchParams([...new FormData(form)].map(([key, value]) => [key, value.trim()]).filter(([, value]) => value)
    .map(([key, value]) => [key === "tenant" && !/^\d+$/.test(value) ? "network" : key, value]));

export function drawExplanation(answer) {
  const { tenant, src, dst, verdict, edges, steps, asks_central: asks } = answer;
  const end = ({ ip, mac, edge }) => `${[ip, mac].filter(Boolean).join(" ")} on ${edge ?? "no known edge"}`;
  show("explanation", answer, () => [
    html("p", { class: verdict === "dropped" ? "verdict bad" : "verdict" },
      `${verdict} ${asks ? "after" : "without"} asking central: ${edges.join(" > ")}`),
    note(`tenant ${tenant}: ${end(src)} to ${end(dst)}`),
    table(["at", "table", "why"], steps.map((step) => [step.at, step.table, step.text])),
  ]);
}
