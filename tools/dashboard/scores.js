// One small chart for each metric.

import { byId, element, rebuild, setText, shortNumber } from "./dom.js";
import { Plot } from "./plot.js";

// `least` is the narrowest range to draw, so that a steady score looks steady.
const METRICS = new Map([
  ["pd", { label: "Detection", about: "P_D: the share of the true paths that are marked", least: 0.1, top: 1 }],
  ["pfa", { label: "False alarms", about: "P_FA: marked cells with no true path, over all cells", least: 1e-4 }],
  ["false_taps", { label: "False taps", about: "Marked taps with no true path, in a sweep", least: 1 }],
  ["users_found", { label: "Users found", about: "The share of the present users", least: 0.1, top: 1 }],
  ["nmse_db", { label: "nMSE", about: "The error of the channel estimates", least: 4 }],
  ["sum_rate", { label: "Sum rate", about: "In bit/s/Hz, through the beams", least: 4 }],
  ["ber", { label: "BER", about: "The share of the payload's bits that are wrong", least: 1e-4 }],
  ["evm_db", { label: "EVM", about: "The symbols' error over their power", least: 4 }],
]);
const LINE = "#5ab0ff";

const thousands = (sweep) => (sweep >= 1e6 ? `${sweep / 1e6}M` : sweep >= 1e4 ? `${sweep / 1e3}k` : String(sweep));

export function drawScores({ scores }) {
  const order = [...METRICS.keys()];
  const place = ({ name }) => (METRICS.has(name) ? order.indexOf(name) : order.length);
  const shown = scores.toSorted((a, b) => place(a) - place(b));
  const tiles = rebuild(byId("scores"), shown.map((each) => each.name), () => shown.map(tile));
  byId("scores").dataset.columns = shown.length > 4 && shown.length <= 6 ? 3 : 4;
  shown.forEach(({ name, points }, index) => {
    const unit = name.endsWith("_db") ? " dB" : "";
    setText(tiles[index].querySelector("b"), points.length ? shortNumber(points.at(-1)[1]) + unit : "–");
  });
  shown.forEach((series, index) => draw(tiles[index].lastChild, series));
}

function tile({ name }) {
  const { label, about } = METRICS.get(name) ?? { label: name, about: name };
  const caption = element("span", { className: "caption" }, element("span", {}, label), element("b"));
  return element("div", { className: "tile", title: about }, caption, element("canvas"));
}

function draw(canvas, { name, points }) {
  const [first, last] = [points[0]?.[0] ?? 0, points.at(-1)?.[0] ?? 0];
  const range = valueRange(points.map((point) => point[1]), name);
  const plot = new Plot(canvas, [first, Math.max(last, first + 10)], range, { left: 38 });
  plot.xAxis(thousands, { leastStep: 1 });
  plot.yAxis(shortNumber, { spacing: 13 });
  if (!points.length) return;
  plot.line(points, LINE, 1.25);
  plot.fill(LINE, plot.x(last) - 2, plot.y(points.at(-1)[1]) - 2, 4, 4);
}

function valueRange(values, name) {
  if (!values.length) return [0, 1];
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const { least = Math.abs(high) / 10 || 1, top = Infinity } = METRICS.get(name) ?? {};
  const span = Math.max(high - low, least);
  const floor = low >= 0 && !name.endsWith("_db") ? 0 : -Infinity;
  const start = Math.max(Math.min((low + high - span) / 2, Math.max(top, high) - span), floor);
  return [start - span / 10, start + span * 1.1];
}
