// The beams that serve the users, their tracks and events, and their constellations.

import { badge, byId, element, rebuild, setText, show, userColour } from "./dom.js";
import { NEUTRAL } from "./palette.js";
import { Plot, bytes, degrees, rows } from "./plot.js";

const MOST_GROUPS = 8;
const MOST_EVENTS = 8;

export function drawBeams({ beams, sector }) {
  // A group takes the colour of its first user.
  const colour = (group) => {
    const user = group < 0 ? -1 : beams.user_groups.indexOf(group);
    return user < 0 ? NEUTRAL : userColour(user);
  };
  const groups = [...new Set(beams.beam_groups)].filter((group) => group >= 0).sort((a, b) => a - b);
  const keys = groups.slice(0, MOST_GROUPS).map((group) => [group, colour(group)]);
  rebuild(byId("groups"), keys, () => keys.map(([group, tint], index) => {
    const key = element("i", { className: "key-line" });
    key.style.background = tint;
    return element("span", {}, index ? "" : "group", key, String(group));
  }));

  const [low, high] = beams.range_db;
  const plot = new Plot(byId("beams"), sector, [low, high + 1]);
  plot.xAxis(degrees, { spacing: 44 });
  plot.yAxis();
  const levels = bytes(beams.levels);
  const count = levels.length / beams.beam_groups.length;
  const point = (level, index) =>
    [sector[0] + ((sector[1] - sector[0]) * (index + 0.5)) / count, low + ((high - low) * level) / 255];
  // Side lobes fade, so that the main lobes stand out.
  beams.beam_groups.forEach((group, beam) => {
    plot.line(Array.from(levels.subarray(beam * count, (beam + 1) * count), point), colour(group));
  });
  const shade = plot.pen.createLinearGradient(0, plot.y(-12), 0, plot.bottom);
  shade.addColorStop(0, "#0b0e1500");
  shade.addColorStop(1, "#0b0e15e0");
  plot.fill(shade, plot.left, plot.y(-12), plot.width, plot.bottom + 1 - plot.y(-12));
}

export function drawTracks({ tracks, events, sector }) {
  show(byId("true-track-key"), tracks.truth);
  const [first, last] = tracks.sweeps;
  const span = Math.max(last - first, 10);
  const plot = new Plot(byId("tracks"), [first - span / 100, first + span * 1.01], sector, { left: 36 });
  plot.xAxis(String, { leastStep: 1 });
  plot.yAxis(degrees);
  const dot = (colour, sweep, angle, size) =>
    plot.fill(colour, Math.round(plot.x(first + sweep) - size / 2), Math.round(plot.y(angle) - size / 2), size, size);
  plot.within((pen) => {
    for (const [sweep, user, angle] of rows(tracks.found, 3)) dot(userColour(user), sweep, angle, 3);
    for (const [sweep, , angle] of rows(tracks.truth, 3)) dot("#fff", sweep, angle, 1);
    for (const [sweep, user, what] of events) {
      const [base, tip] = what === "lost" ? [plot.bottom - 7, plot.bottom] : [plot.bottom, plot.bottom - 7];
      pen.fillStyle = userColour(user);
      pen.beginPath();
      for (const [shift, y] of [[-4, base], [4, base], [0, tip]]) pen.lineTo(plot.x(sweep) + shift, y);
      pen.fill();
    }
  });
}

export function listEvents({ events }) {
  const newest = events.slice(-MOST_EVENTS).reverse();
  show(byId("events"), newest.length);
  rebuild(byId("events"), newest, () => newest.map(([sweep, user, what]) =>
    element("li", { title: `User ${user}: ${what} in sweep ${sweep}` },
      badge(user),
      element("span", {}, `${what === "lost" ? "▼" : "▲"} ${what}`),
      element("small", {}, String(sweep)))));
}

export function drawConstellations({ constellations, users }) {
  const name = constellations.modulation.toUpperCase().replace("16", "16-");
  setText(byId("modulation"), `${name} after the equalizer, with each user's SINR`);
  const tiles = rebuild(byId("constellations"), users, () => users.map((user) =>
    element("div", { className: "tile" },
      element("span", { className: "caption" }, badge(user), element("span")),
      element("canvas"))));
  constellations.sinr_db.forEach((sinr, index) => {
    setText(tiles[index].firstChild.lastChild, sinr === null ? "not served" : `${sinr.toFixed(1)} dB`);
    tiles[index].classList.toggle("absent", sinr === null);
  });
  const levels = bytes(constellations.levels);
  const size = levels.length / users.length;
  users.forEach((user, index) => {
    const symbols = constellations.sinr_db[index] === null ? [] : levels.subarray(index * size, (index + 1) * size);
    drawSymbols(tiles[index].lastChild, symbols, userColour(user), constellations.ideal);
  });
}

function drawSymbols(canvas, symbols, colour, ideal) {
  const plot = new Plot(canvas, [-1, 1], [-1, 1], { left: 0, right: 0, top: 0, bottom: 0 });
  plot.fill("#1f2633", Math.round(plot.x(0)), 0, 1, plot.height);
  plot.fill("#1f2633", 0, Math.round(plot.y(0)), plot.width, 1);
  plot.pen.fillStyle = `${colour}b0`;
  for (let index = 0; index < symbols.length; index += 2) {
    const [x, y] = [plot.x(symbols[index] / 127.5 - 1), plot.y(symbols[index + 1] / 127.5 - 1)];
    plot.pen.fillRect(Math.round(x) - 1, Math.round(y) - 1, 2, 2);
  }
  for (const [x, y] of ideal) plot.fill("#fff", Math.round(plot.x(x)) - 1, Math.round(plot.y(y)) - 1, 2, 2);
}
