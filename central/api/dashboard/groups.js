import { byId, inOrder, note, shortened, show, svg } from "./elements.js";

const MOST_LABELLED = 12;

// The groups, each with its members in the order of its ring.
export function rings(status) {
  const edges = new Map(status.edges.map((edge) => [edge.name, edge]));
  const first = (group) => group.members.toSorted(inOrder)[0];
  return status.groups
    .toSorted((one, other) => inOrder(first(one), first(other)))
    .map((group) => {
      const left = new Set(group.members);
      const members = [];
      let name = group.designated;
      while (left.delete(name)) {
        const { up, ring } = edges.get(name);
        const role = name === group.designated ? "designated" : group.backups.includes(name) ? "backup" : "member";
        members.push({ name, up, role });
        name = left.has(ring[1]) ? ring[1] : left.values().next().value;
      }
      return members;
    });
}

function ring(members, index, incidents) {
  const labelled = members.length <= MOST_LABELLED;
  const radius = labelled ? 58 : 82;
  const size = Math.max(1.5, Math.min(8, (2.4 * radius) / members.length));
  const places = new Map(members.map(({ name }, place) => {
    const angle = (2 * Math.PI * place) / members.length;
    return [name, [Math.sin(angle), -Math.cos(angle)]];
  }));
  const line = (kind, ...names) => names.every((name) => places.has(name))
    ? [svg("path", { class: kind, d: `M${names.map((name) => places.get(name).map((part) => radius * part)).join("L")}` })] : [];
  const lines = incidents.filter(({ ended }) => ended === null).flatMap(({ edge, other, via }) =>
    [...line("cut", edge, other), ...line("detour", edge, via, ...(other ? [other] : []))]);
  const marks = members.map(({ name, up, role }) => {
    const [x, y] = places.get(name);
    const isNew = role === "designated" && incidents.some(({ successor }) => successor === name);
    const title = `${name}: ${role}, ${up ? "up" : "down"}`;
    const dot = svg("circle", {
      class: `edge ${up ? role : "down"}${isNew ? " successor" : ""}`, cx: radius * x, cy: radius * y,
      r: up && role === "member" ? size : Math.max(size, 6), tabindex: 0, role: "button", "data-edge": name,
    }, svg("title", {}, title));
    const side = x > 0.3 ? "start" : x < -0.3 ? "end" : "";
    const at = { class: side, x: (radius + 13) * x, y: (radius + 18) * y };
    return labelled ? [dot, svg("text", at, shortened(name, side ? 8 : 24))] : [dot];
  });
  const down = members.filter((member) => !member.up).length;
  return svg("svg", { viewBox: "-125 -95 250 190" },
    svg("circle", { class: "ring", r: radius }),
    lines,
    svg("text", { y: -22 }, `group ${index + 1}`),
    svg("text", { class: "count" }, `${members.length}`),
    svg("text", { y: 21 }, down ? `${down} down` : members.length > 1 ? "edges" : "edge"),
    marks.flat());
}

export function drawGroups(groups, incidents) {
  const columns = groups.length <= 3 ? groups.length || 1 : Math.min(6, Math.ceil(Math.sqrt(1.4 * groups.length)));
  byId("groups").style.setProperty("--columns", columns);
  show("groups", [groups, incidents], () =>
    (groups.length ? groups.map((members, index) => ring(members, index, incidents)) : note("No edge has connected yet.")));
}
