// The picture of the network. One cable stands for both directions of a link, and shows the busier.

import { byId, html, svg } from "./elements.js";
import { percent, rate } from "./format.js";
import { followZoom } from "./zoom.js";

const MARGIN_X = 44;
const MARGIN_Y = 30;
const LETTER_WIDTH = 6.2;
const LOAD_STOPS = [0, 0.05, 0.37, 0.68, 1]; // where --load-0 to --load-4 stand, as in the legend

const picture = byId("fabric");
const tooltip = byId("tooltip");
const describers = new WeakMap();
const view = followZoom(picture, draw);

let fabric = { nodes: [], edges: [] };
let nodeOf = new Map();
let shape = "";
let cables = [];
let marks = new Map();
let lit = { flows: [], bottlenecks: [] };
let pointer = null;

const nameOf = (node) => node.label || node.id.replace(/^0+(?=.)/, "");
const loadOf = (edge) => (edge.capacity ? Math.min(1, edge.load_bps / edge.capacity) : 0);

export function showFabric(latest) {
  fabric = latest;
  nodeOf = new Map(fabric.nodes.map((node) => [node.id, node]));
  byId("no-switches").hidden = fabric.nodes.length > 0;
  const latestShape = JSON.stringify([fabric.nodes, fabric.edges.map((edge) => [edge.source, edge.target])]);
  if (latestShape === shape) paint();
  else draw();
  shape = latestShape;
}

export function lightUp(flows, bottlenecks) {
  lit = { flows, bottlenecks };
  paint();
}

function draw() {
  const points = place();
  const room = roomBeside(points);
  cables = groupCables().map((cable) => ({ ...cable, element: drawCable(cable, points) }));
  marks = new Map(fabric.nodes.map((node) => [node.id, drawNode(node, points, room.get(node.id))]));
  const crowding = Math.sqrt(cables.length / view.scale);
  picture.style.setProperty("--unit", Math.max(0.45, Math.min(1, 12 / crowding)));
  picture.replaceChildren(...cables.map((cable) => cable.element), ...marks.values());
  paint();
}

function place() {
  const [width, height] = [picture.clientWidth, picture.clientHeight];
  let [spanX, spanY] = [width - 2 * MARGIN_X, height - 2 * MARGIN_Y];
  if (!fabric.tiered) {
    const extent = (axis) => 2 * Math.max(0.01, ...fabric.nodes.map((node) => node[axis] - 0.5));
    spanY = Math.min(spanY / extent("y"), spanX / extent("x"));
    spanX = Math.min(2 * spanY, spanX / extent("x"));
  }
  const point = ({ x, y }) => ({
    x: view.x + view.scale * (width / 2 + (x - 0.5) * spanX),
    y: view.y + view.scale * (height / 2 - (y - 0.5) * spanY),
  });
  return new Map(fabric.nodes.map((node) => [node.id, point(node)]));
}

/** The width that each node may take: the least distance between neighbours in its tier. */
function roomBeside(points) {
  if (!fabric.tiered) return new Map(fabric.nodes.map(({ id }) => [id, (420 * view.scale) / Math.sqrt(points.size)]));
  const tiers = new Map(fabric.nodes.map(({ y }) => [y, []]));
  for (const { id, y } of fabric.nodes) tiers.get(y).push(id);
  const room = new Map();
  for (const ids of tiers.values()) {
    const xs = ids.map((id) => points.get(id).x).sort((a, b) => a - b);
    const least = Math.min(200, ...xs.slice(1).map((x, before) => x - xs[before]));
    for (const id of ids) room.set(id, least);
  }
  return room;
}

function groupCables() {
  const byEnds = new Map();
  const parallels = new Map();
  fabric.edges.forEach((edge, position) => {
    const nodes = [edge.source, edge.target].sort();
    const ends = [`${edge.source}/${edge.source_port}`, `${edge.target}/${edge.target_port}`].sort().join();
    if (!byEnds.has(ends)) {
      const rank = parallels.get(nodes.join()) ?? 0;
      parallels.set(nodes.join(), rank + 1);
      byEnds.set(ends, { nodes, rank, edges: [] });
    }
    byEnds.get(ends).edges.push(position);
  });
  return [...byEnds.values()];
}

function drawCable({ nodes, rank, edges }, points) {
  const [a, b] = nodes.map((id) => points.get(id));
  const bow = ((-1) ** rank * Math.ceil(rank / 2) * 24) / (Math.hypot(b.x - a.x, b.y - a.y) || 1); // parallel links
  const d = `M${a.x} ${a.y}Q${(a.x + b.x) / 2 + bow * (b.y - a.y)} ${(a.y + b.y) / 2 - bow * (b.x - a.x)} ${b.x} ${b.y}`;
  const element = svg("g", { class: "cable" }, svg("path", { class: "halo", d }), svg("path", { class: "load", d }));
  describers.set(element, () => edges.flatMap((position) => describeEdge(fabric.edges[position])));
  return element;
}

function drawNode(node, points, room) {
  const { x, y } = points.get(node.id);
  const element = svg("g", { class: `node ${node.kind}`, transform: `translate(${x} ${y})` });
  const fits = (text) => text.length * LETTER_WIDTH + 9 <= room;
  if (node.kind === "host") {
    element.append(svg("circle", { r: Math.max(1.2, Math.min(4.5, room * 0.4)) }));
    element.classList.toggle("agent", Boolean(node.agent));
    const label = [node.id, node.id.slice(node.id.lastIndexOf("."))].find(fits);
    if (label && room > 26) {
      const uplink = fabric.edges.find((edge) => edge.source === node.id);
      element.append(svg("text", { y: points.get(uplink?.target)?.y > y ? -13 : 14 }, label));
    }
  } else {
    const label = [nameOf(node)].find(fits);
    const width = label ? Math.min(room - 4, Math.max(26, label.length * LETTER_WIDTH + 12)) : Math.min(16, room * 0.7);
    const height = label ? 20 : width;
    element.append(svg("rect", { x: -width / 2, y: -height / 2, width, height, rx: height / 4 }));
    if (label) element.append(svg("text", {}, label));
    element.classList.toggle("warned", node.warnings.length > 0);
  }
  describers.set(element, () => describeNode(node));
  return element;
}

function paint() {
  const routes = new Set(lit.flows.flatMap((flow) => flow.links));
  const bottlenecks = new Set(lit.bottlenecks);
  for (const { element, edges } of cables) {
    const load = Math.max(...edges.map((position) => loadOf(fabric.edges[position])));
    element.style.setProperty("--load", load);
    element.style.setProperty("--colour", colourOf(load));
    element.classList.toggle("route", edges.some((position) => routes.has(position)));
    element.classList.toggle("bottleneck", edges.some((position) => routes.has(position) && bottlenecks.has(position)));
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

const heading = (text) => html("div", {}, html("b", {}, text));
const line = (text) => html("div", { class: "quiet" }, text);

function describeEdge(edge) {
  const end = (id, port) => nameOf(nodeOf.get(id)) + (port === null ? "" : ` port ${port}`);
  return [
    heading(`${end(edge.source, edge.source_port)} → ${end(edge.target, edge.target_port)}: ${percent(loadOf(edge))}`),
    line(`${rate(edge.load_bps)} of ${rate(edge.capacity)} (${edge.capacity_source})`),
    line(`${rate(edge.scheduled_bps)} scheduled, of ${rate(edge.available)} available`),
  ];
}

function describeNode(node) {
  if (node.kind === "host") {
    const facts = [node.label, node.mac, node.agent ? "has an agent" : "no agent", node.agent_note];
    return [heading(node.id), ...facts.filter(Boolean).map(line)];
  }
  if (node.meters === undefined) return [heading(nameOf(node)), line("from the network file")];
  const abilities = `${node.meters ? "meters" : "no meters"}, ${node.queues ? "queues" : "no queues"}`;
  return [heading(nameOf(node)), ...[`dpid ${node.id}`, abilities, ...node.warnings].map(line)];
}

function showTooltip() {
  const describe = pointer && describers.get(document.elementFromPoint(pointer.x, pointer.y)?.closest("g"));
  tooltip.hidden = !describe;
  if (!describe) return;
  tooltip.replaceChildren(...describe());
  tooltip.style.left = `${Math.min(pointer.x + 14, innerWidth - tooltip.offsetWidth - 24)}px`;
  tooltip.style.top = `${pointer.y + 16}px`;
}

for (const type of ["pointermove", "pointerleave"]) {
  picture.addEventListener(type, (event) => {
    pointer = type === "pointermove" ? { x: event.clientX, y: event.clientY } : null;
    showTooltip();
  });
}
new ResizeObserver(draw).observe(picture.parentElement);
