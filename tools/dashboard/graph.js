// The flowgraph: a card for each block in the order of flow, with its edges drawn beside the cards.

import { drawControls } from "./controls.js";
import { byId, element, plural, rebuild, setText, show, shortNumber } from "./dom.js";

const BUSY = 0.85;
const [LANE_PX, MOST_GUTTER_PX, CORNER_PX] = [7, 56, 5];

let wiring = { blocks: [], edges: [] };
const resizes = new ResizeObserver(drawEdges);

export function drawGraph({ graph, controls }, submit) {
  const recipe = [graph.blocks.map(({ name, type }) => [name, type]), graph.edges];
  wiring = graph;
  const cards = rebuild(byId("blocks"), recipe, () => {
    resizes.disconnect();
    return graph.blocks.map(card);
  });
  graph.blocks.forEach((block, index) => {
    const own = controls[block.name] ?? [];
    fill(cards[index], block);
    drawControls(cards[index].querySelector(".controls"), block.name, own, submit);
    show(cards[index].querySelector(".more"), own.some((control) => !control.leading));
  });
  drawControls(byId("run-controls"), "run", controls.run, submit);
}

function card({ name, type }) {
  const part = (tag, className, ...children) => element(tag, { className }, ...children);
  const more = element("button", { className: "more", title: `More settings of ${name}`, ariaExpanded: false }, "···");
  const kind = element("span", { className: "note", title: type }, type === name ? "" : type.split(/[\\/]/).at(-1));
  const made = part("article", "block",
    part("div", "name", element("h3", { title: name }, name), kind, more),
    part("div", "figures", part("span", "rate"), part("span", "load", part("span", "bar", element("i")), element("span")),
      part("span", "queue"), part("span", "drops")),
    element("p", { className: "trouble", hidden: true }),
    part("div", "controls"));
  made.dataset.name = name;
  more.onclick = () => (more.ariaExpanded = made.classList.toggle("open"));
  resizes.observe(made);
  return made;
}

function fill(target, block) {
  const part = (selector) => target.querySelector(selector);
  // A block on a stream of samples has no sweeps to count.
  const [rate, unit] = block.sweeps ? [block.rate, "sweeps"] : [block.frames_per_s, "frames"];
  setText(part(".rate"), `${rate < 100 ? rate.toFixed(1) : shortNumber(rate)}${block.sweeps ? "" : " fr"}/s`);
  part(".rate").title = `${unit} a second`;
  setText(part(".load").lastChild, `${Math.round(100 * block.load)}%`);
  part(".load").title = "load: the share of the time that it works";
  part(".bar i").style.width = `${Math.round(100 * block.load)}%`;
  part(".load").classList.toggle("warn", block.load > BUSY);
  setText(part(".queue"), `queue ${block.queue}`);
  setText(part(".drops"), `drops ${shortNumber(block.dropped)}`);
  part(".drops").classList.toggle("bad", block.dropped > 0);
  const troubles = [
    block.restarts && plural(block.restarts, "restart"),
    block.starved.length && `starved: ${block.starved.join(", ")}`,
  ].filter(Boolean);
  setText(part(".trouble"), troubles.join(" · "));
  show(part(".trouble"), troubles.length);
  target.classList.toggle("troubled", troubles.length > 0);
}

// An edge to the next card goes straight down. Each of the others takes a free lane in the gutter.
function drawEdges() {
  const cards = [...byId("blocks").children];
  const place = (name) => wiring.blocks.findIndex((block) => block.name === name);
  const edges = wiring.edges.map((edge) => ({ ...edge, start: place(edge.from), end: place(edge.to) }));
  const detours = edges.filter(({ start, end }) => end !== start + 1);
  const lanes = assignLanes(detours);
  const gutter = Math.min(LANE_PX * (lanes + 1), MOST_GUTTER_PX);
  byId("edges").style.width = `${gutter}px`;
  const heightOn = (index, edge) => {
    const touching = detours.filter(({ start, end }) => start === index || end === index);
    const { offsetTop, offsetHeight } = cards[index];
    return Math.round(offsetTop + (offsetHeight * (touching.indexOf(edge) + 1)) / (touching.length + 1)) + 0.5;
  };
  byId("edges").replaceChildren(...edges.map((edge) => {
    if (!detours.includes(edge)) {
      const [above, below] = [cards[edge.start], cards[edge.end]];
      return arrow(edge, `M${gutter + 20.5},${above.offsetTop + above.offsetHeight} V${below.offsetTop - 1} m-3,-4 l3,4 l3,-4`);
    }
    const x = Math.round(gutter - ((edge.lane + 2) * gutter) / (lanes + 1)) + 0.5;
    const [from, to] = [heightOn(edge.start, edge), heightOn(edge.end, edge)];
    const turn = Math.sign(to - from) * CORNER_PX;
    return arrow(edge, `M${gutter},${from} H${x + CORNER_PX} Q${x},${from} ${x},${from + turn} V${to - turn} `
      + `Q${x},${to} ${x + CORNER_PX},${to} H${gutter - 1} m-4,-3 l4,3 l-4,3`);
  }));
}

// Gives each edge a `lane`, the shortest edges innermost, and returns the number of lanes.
function assignLanes(edges) {
  const span = ({ start, end }) => [Math.min(start, end), Math.max(start, end)];
  const overlap = (a, b) => span(a)[0] <= span(b)[1] && span(b)[0] <= span(a)[1];
  const lanes = [];
  for (const edge of edges.toSorted((a, b) => Math.abs(a.end - a.start) - Math.abs(b.end - b.start))) {
    const free = lanes.findIndex((lane) => !lane.some((other) => overlap(edge, other)));
    edge.lane = free < 0 ? lanes.push([]) - 1 : free;
    lanes[edge.lane].push(edge);
  }
  return lanes.length;
}

function arrow({ name, truth, start, end }, outline) {
  const [path, title] = ["path", "title"].map((tag) => document.createElementNS(byId("edges").namespaceURI, tag));
  title.textContent = name;
  path.setAttribute("d", outline);
  path.setAttribute("class", truth ? "truth" : end <= start ? "feedback" : "forward");
  path.append(title);
  return path;
}
