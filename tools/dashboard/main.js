// Asks for the next state only when the last one is drawn, so a slow browser is simply sent less.

import { byId, element, plural, rebuild, setText, show } from "./dom.js";
import { drawGraph } from "./graph.js";
import { USERS_A_PAGE, drawMaps } from "./maps.js";
import { drawDirections, listPaths, listWarnings } from "./paths.js";
import { drawScores } from "./scores.js";
import { drawBeams, drawConstellations, drawTracks, listEvents } from "./users.js";

const [PERIOD_S, LONGEST_PERIOD_S, RETRY_MS] = [1, 4, 3000];
// The page rests at least this many times as long as it drew.
const REST_FACTOR = 20;

const view = { first: 0, only: null, wholeRun: false };
let state = null;
let request = new AbortController();

async function follow() {
  request.abort();
  const { signal } = (request = new AbortController());
  for (let wait = 0; !signal.aborted && !document.hidden; ) {
    const fresh = await fetchState(wait, signal);
    if (signal.aborted) return;
    if (!fresh) {
      if (state?.ended) return;
      announce("no answer", "bad", "The chain does not answer: its run has ended, or the link to it is down.");
      await new Promise((resume) => setTimeout(resume, RETRY_MS));
      continue;
    }
    const began = performance.now();
    state = { ...fresh, enlarged: view.only !== null && fresh.system.users > 1 };
    draw();
    if (state.ended) return;
    wait = Math.min(Math.max(PERIOD_S, (REST_FACTOR * (performance.now() - began)) / 1000), LONGEST_PERIOD_S);
  }
}

async function fetchState(wait, signal) {
  const query = new URLSearchParams({
    first: view.only ?? view.first,
    count: view.only === null ? USERS_A_PAGE : 1,
    whole_run: view.wholeRun,
    wait_s: wait.toFixed(2),
  });
  try {
    const response = await fetch(`state?${query}`, { signal });
    return response.ok ? await response.json() : null;
  } catch {
    return null;
  }
}

async function submit(key, value) {
  const order = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify({ key, value }) };
  const response = await fetch("set", order).catch(() => {
    throw new Error("the chain does not answer");
  });
  if (!response.ok) throw new Error(await response.text());
  const { sweep } = await response.json();
  follow();
  return sweep;
}

function choose(changes) {
  Object.assign(view, changes);
  follow();
}

function draw() {
  const panels = [
    ["paths", state.paths, listPaths],
    ["directions", state.directions, drawDirections],
    ["beams", state.beams && !state.directions, drawBeams],
    ["tracks", state.tracks, drawTracks],
    ["constellations", state.constellations, drawConstellations],
    ["scores", state.scores.length, drawScores],
  ];
  drawHeader(state);
  drawGraph(state, submit);
  listEvents(state);
  listWarnings(state);
  for (const [name, present] of panels) show(byId(`${name}-panel`), present);
  drawMaps(state, choose);
  for (const [, present, drawPanel] of panels) if (present) drawPanel(state);
  if (state.ended) for (const input of document.querySelectorAll(".control :enabled")) input.disabled = true;
}

function drawHeader({ title, system, totals, found, graph, ended, error }) {
  const sizes = [plural(system.antennas, "antenna"), plural(system.chains, "RF chain"), plural(system.taps, "tap")];
  setText(byId("title"), title);
  setText(byId("system"), [...sizes, ...(totals.informed ? ["informed by the truth"] : [])].join(" · "));
  const rate = ended ? totals.sweeps_per_s : totals.recent_rate;
  const figures = [
    ["users found", found ? `${found.length} of ${system.users}` : "–"],
    ["sweeps a second", rate.toFixed(1)],
    ["sweeps", totals.sweeps.toLocaleString("en")],
    ["dropped", totals.losses === "unknown" ? "unknown" : totals.dropped.toLocaleString("en"), totals.dropped],
    ["restarts", totals.restarts, totals.restarts],
    ["run time", clock(totals.seconds)],
  ];
  const cells = rebuild(byId("totals"), null, () =>
    figures.map(([name]) => element("div", {}, element("dt", {}, name), element("dd"))));
  figures.forEach(([, text, alarming], index) => {
    setText(cells[index].lastChild, text);
    cells[index].classList.toggle("bad", Boolean(alarming));
  });
  if (error !== null) announce("failed", "bad", `The run has ended with an error: ${error}`);
  else if (ended) announce("ended", "", `The run has ended after ${plural(totals.sweeps, "sweep")}. This is its last state.`);
  else if (!totals.seconds) announce("starting", "warn");
  else if (graph.blocks.some((block) => block.starved.length)) announce("starved", "warn");
  else announce("running", "good");
}

function announce(condition, tone, text = "") {
  setText(byId("condition"), condition);
  setText(byId("banner"), text);
  show(byId("banner"), text);
  document.body.dataset.tone = tone;
}

function clock(seconds) {
  const twoDigits = (value) => String(Math.floor(value) % 60).padStart(2, "0");
  return `${Math.floor(seconds / 3600)}:${twoDigits(seconds / 60)}:${twoDigits(seconds)}`;
}

byId("all-users").onclick = () => choose({ only: null });
byId("whole-run").onchange = (event) => choose({ wholeRun: event.target.checked });
document.addEventListener("visibilitychange", follow);
window.addEventListener("resize", () => state && draw());
follow();
