// Details of the node or link that is pointed at, or tapped.

import { byId, html } from "./elements.js";
import { duration, percent, rate } from "./format.js";
import { isDown, loadOf, nameOf } from "./network.js";

const EDGE_MARGIN = 8;

const picture = byId("fabric");
const tooltip = byId("tooltip");

/** For each group in the picture, a function that gives the lines to show. */
export const describers = new WeakMap();

let pointer = null;

const heading = (text) => html("div", {}, html("b", {}, text));
const lines = (...texts) => texts.filter(Boolean).map((text) => html("div", { class: "quiet" }, text));
const downFor = (part) => `down for ${duration(Math.ceil(part.down_s))}`;

export function describeEdge(edge) {
  const end = (id, port) => nameOf(id) + (port === null ? "" : ` port ${port}`);
  const ends = [end(edge.source, edge.source_port), end(edge.target, edge.target_port)];
  if (isDown(edge)) return [heading(ends.join(" – ")), ...lines(downFor(edge))];
  return [
    heading(`${ends.join(" → ")}: ${percent(loadOf(edge))}${edge.drained ? ", drained" : ""}`),
    ...lines(
      `${rate(edge.load_bps)} of ${rate(edge.capacity)} (${edge.capacity_source})`,
      `${rate(edge.scheduled_bps)} scheduled, of ${rate(edge.available)} available`,
    ),
  ];
}

export const describeNode = (node) => [heading(nameOf(node.id)), ...lines(...factsOf(node))];

function factsOf(node) {
  const address = node.kind === "host" && node.label && node.id;
  if (isDown(node)) return [address, downFor(node)];
  if (node.kind === "host") return [address, node.mac, node.agent ? "has an agent" : "no agent", node.agent_note];
  if (node.meters === undefined) return ["from the network file"];
  const abilities = `${node.meters ? "meters" : "no meters"}, ${node.queues ? "queues" : "no queues"}`;
  return [`dpid ${node.id}`, abilities, node.drained && "drained", ...node.warnings];
}

export function showTooltip() {
  const describe = pointer && describers.get(document.elementFromPoint(pointer.x, pointer.y)?.closest("g"));
  tooltip.hidden = !describe;
  if (!describe) return;
  tooltip.replaceChildren(...describe());
  const mostLeft = document.documentElement.clientWidth - tooltip.offsetWidth - EDGE_MARGIN;
  tooltip.style.left = `${Math.max(EDGE_MARGIN, Math.min(pointer.x + 14, mostLeft))}px`;
  tooltip.style.top = `${pointer.y + 16}px`;
}

function point(event) {
  pointer = event && { x: event.clientX, y: event.clientY };
  showTooltip();
}

picture.addEventListener("pointermove", point);
// A finger leaves as soon as it is lifted, so its tooltip stays until the next tap.
picture.addEventListener("pointerleave", (event) => event.pointerType === "touch" || point(null));
addEventListener("pointerdown", point);
addEventListener("scroll", () => point(null));
