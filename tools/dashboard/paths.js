// The table of paths, the warnings, and the directions of an array that is no line.

import { badge, byId, element, plural, rebuild, setText, show, userColour } from "./dom.js";
import { NEUTRAL, paint } from "./palette.js";
import { Plot, bytes, degrees, rows } from "./plot.js";

const sheet = document.createElement("canvas");

export function listWarnings({ warnings }) {
  show(byId("warnings"), warnings.length);
  rebuild(byId("warnings"), warnings, () => warnings.map((text) => element("li", {}, text)));
}

export function listPaths({ paths, totals }) {
  const shown = paths.rows.length < paths.count ? `the strongest ${paths.rows.length} of ` : "";
  const explained = paths.count ? `, explaining ${Math.round(100 * paths.explained)}% of the signal` : "";
  const age = plural(Math.max(totals.sweeps - 1 - paths.sweep, 0), "sweep");
  setText(byId("paths-note"), `${shown}${plural(paths.count, "path")}${explained}; fitted ${age} ago`);
  const cells = (tag, texts) => element("tr", {}, ...texts.map((text) => element(tag, {}, text)));
  rebuild(byId("paths"), paths, () => (paths.rows.length ? [
    element("thead", {}, cells("th", paths.headings)),
    element("tbody", {}, ...paths.rows.map(([user, ...rest]) => cells("td", [badge(Number(user)), ...rest]))),
  ] : []));
}

export function drawDirections(state) {
  const isSky = state.directions.view === "sky";
  setText(byId("directions-note"), isSky
    ? "paths, over the beams' summed gain; elevation against azimuth"
    : "from above: each path's power, and the beams' summed gain");
  (isSky ? drawSky : drawCompass)(state.directions, rows(state.paths?.dots ?? "", 4), state.sector);
}

function drawSky({ levels, shape: [height, width], elevations }, dots, sector) {
  const plot = new Plot(byId("directions"), sector, elevations, { left: 30 });
  plot.xAxis(degrees, { spacing: 44 });
  plot.yAxis(degrees);
  const values = bytes(levels);
  paint(sheet, width, height, (x, y) => values[(height - 1 - y) * width + x]);
  plot.pen.globalAlpha = 0.6;
  plot.pen.drawImage(sheet, plot.left, plot.top, plot.width, plot.height);
  plot.pen.globalAlpha = 1;
  plot.within(() => {
    for (const [user, azimuth, elevation, strength] of dots) dot(plot, plot.x(azimuth), plot.y(elevation), user, strength);
  });
}

// Azimuth turns anticlockwise from boresight, which is up.
function drawCompass({ levels }, dots, sector) {
  const plot = new Plot(byId("directions"), [0, 1], [0, 1], { left: 0, right: 0, top: 0, bottom: 0 });
  const { pen } = plot;
  const radius = Math.min(plot.width, plot.height) / 2 - 18;
  const at = (azimuth, share) => [
    plot.width / 2 - radius * share * Math.sin((azimuth * Math.PI) / 180),
    plot.height / 2 - radius * share * Math.cos((azimuth * Math.PI) / 180),
  ];
  const trace = (points, colour) => {
    Object.assign(pen, { strokeStyle: colour, lineWidth: 1 });
    pen.beginPath();
    for (const point of points) pen.lineTo(...point);
    pen.stroke();
  };
  for (let azimuth = -135; azimuth <= 180; azimuth += 45) {
    trace([at(azimuth, 0), at(azimuth, 1)], "#1f2633");
    plot.text(degrees(azimuth), ...at(azimuth, 1 + (azimuth % 180 ? 18 : 10) / radius));
  }
  const gains = Array.from(bytes(levels));
  trace(gains.map((level, index) => at(sector[0] + ((sector[1] - sector[0]) * (index + 0.5)) / gains.length, level / 255)), NEUTRAL);
  for (const [user, azimuth, , strength] of dots) {
    const tip = at(azimuth, 0.1 + 0.8 * strength);
    trace([at(0, 0), tip], userColour(user));
    dot(plot, ...tip, user, strength);
  }
}

function dot(plot, x, y, user, strength) {
  const radius = 2 + 5 * strength ** 2;
  Object.assign(plot.pen, { fillStyle: userColour(user), strokeStyle: "#000", lineWidth: 1 });
  plot.pen.beginPath();
  plot.pen.arc(x, y, radius, 0, 2 * Math.PI);
  plot.pen.fill();
  plot.pen.stroke();
  if (radius >= 5) plot.text(String(user), x, y + 0.5, "center", "#000");
}
