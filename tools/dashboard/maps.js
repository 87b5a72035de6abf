// Each user's angle-delay map, and the choice of users.

import { badge, byId, element, plural, rebuild, setText, show } from "./dom.js";
import { paint } from "./palette.js";
import { Plot, bytes, degrees, rows } from "./plot.js";

export const USERS_A_PAGE = 16;

const [MARK, TRUTH] = ["#ffb13d", "#ffffff"];

const sheet = document.createElement("canvas");

export function drawMaps(state, choose) {
  const { maps, users } = state;
  show(byId("no-maps"), !maps);
  show(byId("scale"), maps);
  show(byId("truth-key"), maps?.truth != null);
  show(byId("all-users"), state.enlarged);
  drawPages(state, choose);
  const tiles = rebuild(byId("maps"), maps && users, () => (maps ? users.map((user) => tile(user, choose)) : []));
  if (!maps) return;
  byId("maps").dataset.size = users.length === 1 ? "one" : users.length <= 4 ? "few" : "many";
  setText(byId("scale-low"), maps.range_db[0]);
  setText(byId("scale-high"), `${maps.range_db[1]} dB over noise`);
  paintSheet(bytes(maps.levels), users.length, ...maps.shape);
  const [marks, truth] = [rows(maps.marks, 4), rows(maps.truth ?? "", 3)];
  const own = (all, index) => all.filter((row) => row[0] === users[index]);
  tiles.forEach((each, index) => describe(each, state, users[index], own(marks, index)));
  tiles.forEach((each, index) => draw(each.lastChild, state, index, own(marks, index), own(truth, index)));
}

function tile(user, choose) {
  const onclick = () => choose({ only: user });
  const caption = element("span", { className: "caption" }, badge(user), element("span"));
  return element("button", { className: "tile", title: `Enlarge user ${user}`, onclick }, caption, element("canvas"));
}

function describe(target, { found, beams }, user, marks) {
  const group = beams?.user_groups[user] ?? -1;
  const absent = found !== null && !found.includes(user);
  const taps = plural(new Set(marks.map((mark) => mark[1])).size, "tap");
  const text = absent ? "not found" : group >= 0 ? `${taps} · group ${group}` : taps;
  setText(target.firstChild.lastChild, found === null ? "" : text);
  target.classList.toggle("absent", absent);
}

// All users' maps in one image, one under the other, with the last tap at the top.
function paintSheet(levels, users, angles, taps) {
  paint(sheet, angles, users * taps, (angle, row) =>
    levels[(Math.floor(row / taps) * angles + angle) * taps + taps - 1 - (row % taps)]);
}

function draw(canvas, { maps, sector, system, first_delay: first }, index, marks, truth) {
  const plot = new Plot(canvas, sector, [first - 0.5, first + system.taps - 0.5], { left: 20 });
  const [angles, taps] = maps.shape;
  plot.xAxis(degrees, { spacing: 44 });
  plot.yAxis(String, { spacing: 24, leastStep: 1 });
  const { pen } = plot;
  pen.imageSmoothingEnabled = false;
  pen.drawImage(sheet, 0, index * taps, angles, taps, plot.left, plot.top, plot.width, plot.height);
  Object.assign(pen, { strokeStyle: MARK, lineWidth: 1 });
  for (const [, tap, from, to] of marks) {
    const [left, top] = [Math.round(plot.x(from)), Math.round(plot.y(first + tap + 0.5))];
    const [right, bottom] = [Math.round(plot.x(to)), Math.round(plot.y(first + tap - 0.5))];
    pen.strokeRect(left - 0.5, top - 0.5, right - left + 1, bottom - top + 1);
  }
  const radius = plot.height > 200 ? 4 : 2.25;
  Object.assign(pen, { fillStyle: TRUTH, strokeStyle: "#000" });
  for (const [, tap, angle] of truth.filter((path) => path[2] >= sector[0] && path[2] <= sector[1])) {
    pen.beginPath();
    pen.arc(plot.x(angle), plot.y(first + tap), radius, 0, 2 * Math.PI);
    pen.fill();
    pen.stroke();
  }
}

function drawPages({ system, users, found }, choose) {
  const firsts = Array.from({ length: Math.ceil(system.users / USERS_A_PAGE) }, (_, page) => page * USERS_A_PAGE);
  show(byId("pages"), firsts.length > 1);
  const buttons = rebuild(byId("pages"), firsts, () =>
    firsts.map((first) => element("button", { onclick: () => choose({ first, only: null }) })));
  firsts.forEach((first, page) => {
    const last = Math.min(first + USERS_A_PAGE, system.users) - 1;
    const within = (user) => user >= first && user <= last;
    setText(buttons[page], `${first}–${last}${found ? ` · ${found.filter(within).length} found` : ""}`);
    buttons[page].classList.toggle("chosen", within(users[0]));
  });
}
