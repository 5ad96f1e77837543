// The picture of the network. One cable stands for both directions of a link, and shows the busier.

import { byId, svg } from "./elements.js";
import { percent } from "./format.js";
import { isDown, loadOf, nameOf, network } from "./network.js";
import { offerDrain } from "./repairs.js";
import { describeEdge, describeNode, describers, showTooltip } from "./tooltip.js";
import { followZoom } from "./zoom.js";

const MARGIN = 26;
const LETTER_WIDTH = 6.2;
const LINE_HEIGHT = 8.5;
const MOST_UPRIGHT_LETTERS = 12;
const LOAD_STOPS = [0, 0.05, 0.37, 0.68, 1]; // where --load-0 to --load-4 stand, as in the legend

const picture = byId("fabric");
const view = followZoom(picture, draw);

let shape = "";
let cables = [];
let marks = new Map();
let lit = { flows: [], bottlenecks: [], waits: [] };

const widthOf = (text) => text.length * LETTER_WIDTH;
const stateOf = (part) => (isDown(part) ? "down" : part.drained ? "drained" : "up");
const endsOf = (edge) => [`${edge.source}/${edge.source_port}`, `${edge.target}/${edge.target_port}`].sort().join();

export function showFabric() {
  byId("no-switches").hidden = network.nodes.length > 0;
  const nodes = network.nodes.map((node) => ({ ...node, down_s: isDown(node) }));
  const latestShape = JSON.stringify([nodes, network.edges.map((edge) => [edge.source, edge.target, stateOf(edge)])]);
  if (latestShape === shape) paint();
  else draw();
  shape = latestShape;
}

/** Mark these flows' routes, and the links at these positions. */
export function lightUp(latest) {
  lit = latest;
  paint();
}

function draw() {
  const across = place(0);
  const room = roomBeside(across);
  const upright = uprightNames(room);
  const points = upright.size ? place(Math.max(...[...upright.values()].map(widthOf)) - MARGIN / 2) : across;
  const uplinks = new Map(network.edges.flatMap(({ source, target }) => [[source, target], [target, source]]));
  const drawMark = ({ id, kind }) =>
    kind === "host"
      ? drawHost(id, room.get(id), upright.get(id), points.get(uplinks.get(id))?.y > points.get(id).y)
      : drawSwitch(id, room.get(id));
  marks = new Map(network.nodes.map((node) => [node.id, drawNode(node, points.get(node.id), drawMark(node))]));
  cables = groupCables().map((cable) => ({ ...cable, element: drawCable(cable, points) }));
  const crowding = Math.sqrt(cables.length / view.scale) * Math.max(1, 700 / picture.clientWidth);
  picture.style.setProperty("--unit", Math.max(0.35, Math.min(1, 12 / crowding)));
  picture.replaceChildren(...cables.map((cable) => cable.element), ...marks.values());
  paint();
}

/** Where each node is drawn, with that many pixels kept free below. */
function place(below) {
  const [width, height] = [picture.clientWidth, picture.clientHeight - below];
  let [spanX, spanY] = [width - 2 * MARGIN, height - 2 * MARGIN];
  if (!network.tiered) {
    const extent = (axis) => 2 * Math.max(0.01, ...network.nodes.map((node) => node[axis] - 0.5));
    spanY = Math.min(spanY / extent("y"), spanX / extent("x"));
    spanX = Math.min(2 * spanY, spanX / extent("x"));
  }
  const point = ({ x, y }) => ({
    x: view.x + view.scale * (width / 2 + (x - 0.5) * spanX),
    y: view.y + view.scale * (height / 2 - (y - 0.5) * spanY),
  });
  return new Map(network.nodes.map((node) => [node.id, point(node)]));
}

/** The width that each node may take: the least distance between neighbours in its tier. */
function roomBeside(points) {
  if (!network.tiered) return new Map(network.nodes.map(({ id }) => [id, (420 * view.scale) / Math.sqrt(points.size)]));
  const tiers = new Map(network.nodes.map(({ y }) => [y, []]));
  for (const { id, y } of network.nodes) tiers.get(y).push(id);
  const room = new Map();
  for (const ids of tiers.values()) {
    const xs = ids.map((id) => points.get(id).x).sort((a, b) => a - b);
    const least = Math.min(200, ...xs.slice(1).map((x, before) => x - xs[before]));
    for (const id of ids) room.set(id, least);
  }
  return room;
}

/** By host, the name to write downwards: for all of a row, if any is too wide for its place. Long ones keep their ends. */
function uprightNames(room) {
  const named = network.nodes.filter(({ id, kind, label }) => kind === "host" && label && room.get(id) >= LINE_HEIGHT);
  if (!network.tiered || named.every(({ id, label }) => widthOf(label) + 4 <= room.get(id))) return new Map();
  const shorten = (name) => (name.length > MOST_UPRIGHT_LETTERS ? `…${name.slice(1 - MOST_UPRIGHT_LETTERS)}` : name);
  return new Map(named.map(({ id, label }) => [id, shorten(label.split(".")[0])]));
}

/** In an order that does not change when a link goes down. */
function groupCables() {
  const byEnds = Map.groupBy(network.edges.keys(), (position) => endsOf(network.edges[position]));
  const parallels = new Map();
  return [...byEnds.keys()].sort().map((ends) => {
    const edges = byEnds.get(ends);
    const nodes = [network.edges[edges[0]].source, network.edges[edges[0]].target].sort();
    const rank = parallels.get(nodes.join()) ?? 0;
    parallels.set(nodes.join(), rank + 1);
    return { nodes, rank, edges };
  });
}

/** In tiers a cable ends at a switch's top or bottom, or a flat one would seem to end at the switch beside it. */
function socket(id, otherId, points) {
  const [{ x, y }, other] = [points.get(id), points.get(otherId)];
  const height = network.tiered ? marks.get(id).firstChild.getAttribute("height") : 0;
  return { x, y: y + (Math.sign(other.y - y) * height) / 2 };
}

function drawCable({ nodes, rank, edges }, points) {
  const [a, b] = [socket(nodes[0], nodes[1], points), socket(nodes[1], nodes[0], points)];
  const bow = ((-1) ** rank * Math.ceil(rank / 2) * 24) / (Math.hypot(b.x - a.x, b.y - a.y) || 1); // parallel links
  const d = `M${a.x} ${a.y}Q${(a.x + b.x) / 2 + bow * (b.y - a.y)} ${(a.y + b.y) / 2 - bow * (b.x - a.x)} ${b.x} ${b.y}`;
  const paths = ["halo", "load"].map((part) => svg("path", { class: part, d }));
  const element = svg("g", { class: `cable ${stateOf(network.edges[edges[0]])}` }, ...paths);
  describers.set(element, () => edges.flatMap((position) => describeEdge(network.edges[position])));
  if (stateOf(network.edges[edges[0]]) === "up") drainOnClick(element, ...nodes);
  return element;
}

function drawNode(node, { x, y }, parts) {
  const element = svg("g", { class: `node ${node.kind} ${stateOf(node)}`, transform: `translate(${x} ${y})` }, ...parts);
  element.classList.toggle("agent", Boolean(node.agent));
  element.classList.toggle("warned", node.warnings?.length > 0);
  describers.set(element, () => describeNode(network.nodeOf.get(node.id)));
  if (stateOf(node) === "up") drainOnClick(element, node.id);
  return element;
}

/** A finger cannot point without tapping, so a tap only shows details. */
function drainOnClick(element, ...ids) {
  element.addEventListener("click", (event) => event.pointerType === "touch" || offerDrain(...ids));
}

function drawHost(id, room, uprightName, isAboveItsSwitch) {
  const dot = svg("circle", { r: Math.max(1.2, Math.min(4.5, room * 0.4)) });
  if (uprightName) return [dot, svg("text", { class: "upright", transform: "rotate(-90)", x: -8 }, uprightName)];
  const names = network.nodeOf.get(id).label ? [nameOf(id)] : room > 26 ? [id, id.slice(id.lastIndexOf("."))] : [];
  const name = names.find((text) => widthOf(text) + 4 <= room);
  return name ? [dot, svg("text", { y: isAboveItsSwitch ? -13 : 14 }, name)] : [dot];
}

function drawSwitch(id, room) {
  const name = nameOf(id);
  const fits = widthOf(name) + 9 <= room;
  const width = fits ? Math.min(room - 4, Math.max(26, widthOf(name) + 12)) : Math.min(16, room * 0.7);
  const height = fits ? 20 : width;
  const box = svg("rect", { x: -width / 2, y: -height / 2, width, height, rx: height / 4 });
  return fits ? [box, svg("text", {}, name)] : [box];
}

function paint() {
  const routes = new Set(lit.flows.flatMap((flow) => flow.links));
  const [bottlenecks, waits] = [new Set(lit.bottlenecks), new Set(lit.waits)];
  for (const { element, edges } of cables) {
    const load = Math.max(...edges.map((position) => loadOf(network.edges[position])));
    const up = edges.filter((position) => !isDown(network.edges[position]));
    element.style.setProperty("--load", load);
    element.style.setProperty("--colour", colourOf(load));
    element.classList.toggle("route", up.some((position) => routes.has(position)));
    element.classList.toggle("bottleneck", up.some((position) => routes.has(position) && bottlenecks.has(position)));
    element.classList.toggle("wait", up.some((position) => waits.has(position)));
  }
  const visited = new Set(lit.flows.flatMap((flow) => flow.path));
  for (const [id, element] of marks) element.classList.toggle("route", visited.has(id));
  showTooltip();
}

function colourOf(load) {
  const above = Math.max(1, LOAD_STOPS.findIndex((stop) => stop >= load));
  const share = (load - LOAD_STOPS[above - 1]) / (LOAD_STOPS[above] - LOAD_STOPS[above - 1]);
  return `color-mix(in srgb, var(--load-${above}) ${percent(share)}, var(--load-${above - 1}))`;
}

new ResizeObserver(draw).observe(picture);
