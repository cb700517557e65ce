import { byId, inOrder, number, percent } from "./elements.js";

const SIDE = 960;

export function drawMatrix(groups, pairs) {
  const seats = groups.flatMap((members, group) =>
    members.map(({ name }) => name).sort(inOrder).map((name) => ({ name, group })));
  const places = new Map(seats.map(({ name }, place) => [name, place]));
  const canvas = byId("matrix");
  const style = getComputedStyle(canvas);
  const [inside, across, outline] = ["--blue", "--orange", "--soft"].map((name) => style.getPropertyValue(name));
  canvas.width = canvas.height = SIDE;
  const pen = canvas.getContext("2d");
  const border = (place) => Math.round((SIDE * place) / seats.length);
  const width = (place, cells = 1) => Math.max(1, border(place + cells) - border(place));

  const most = pairs.reduce((most, { flows }) => Math.max(most, flows), 1);
  const least = pairs.reduce((least, { flows }) => Math.min(least, flows || 1), most);
  const cells = new Map();
  let [total, kept] = [0, 0];
  for (const { src, dst, flows } of pairs) {
    const [row, column] = [places.get(src), places.get(dst)];
    if (row === undefined || column === undefined) continue;
    const together = seats[row].group === seats[column].group;
    total += flows;
    kept += together ? flows : 0;
    cells.set(row * seats.length + column, flows);
    pen.fillStyle = together ? inside : across;
    pen.globalAlpha = 0.12 + 0.88 * (most > least ? Math.log(flows / least) / Math.log(most / least) : 1);
    pen.fillRect(border(column), border(row), width(column), width(row));
  }
  Object.assign(pen, { globalAlpha: 1, strokeStyle: outline, lineWidth: 2 });
  let start = 0;
  for (const { length } of groups) {
    pen.strokeRect(border(start), border(start), width(start, length), width(start, length));
    start += length;
  }

  const summary = total
    ? `${percent(kept / total)} of ${number(total)} flows stay inside a group.`
    : "No flows between edges lately.";
  const caption = byId("matrix-note");
  canvas.onmouseleave = () => (caption.textContent = summary);
  canvas.onmousemove = ({ offsetX, offsetY }) => {
    const [row, column] = [offsetY, offsetX].map((at) => Math.floor((seats.length * at) / canvas.clientWidth));
    if (seats[row] && seats[column]) {
      const flows = cells.get(row * seats.length + column) ?? 0;
      caption.textContent = `${seats[row].name} to ${seats[column].name}: ${number(flows)} flows`;
    }
  };
  if (!canvas.matches(":hover")) caption.textContent = summary;
}
