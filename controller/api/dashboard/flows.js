// The chosen coflow's flows. Pointing at one, or giving it the focus, lights up its route alone.

import { byId, cell, html, note, update } from "./elements.js";
import { lightUp } from "./fabric.js";
import { declared, isLive, progress } from "./figures.js";
import { rate } from "./format.js";
import { nameOf } from "./network.js";
import { Pager } from "./pager.js";

const pager = new Pager(byId("flow-pages"), draw);

let coflow = null;
let pointed = null; // a flow's number

const end = (host, port) => (port === null ? nameOf(host) : `${nameOf(host)}:${port}`);
const ends = (flow) => `${end(flow.src, flow.src_port)} → ${end(flow.dst, flow.dst_port)}`;

export function showFlows(latest) {
  if (latest?.id !== coflow?.id) [pager.page, pointed, byId("flow-search").value] = [0, null, ""];
  coflow = latest;
  draw();
  lightRoutes();
}

function draw() {
  const text = byId("flow-search").value.trim().toLowerCase();
  const matches = ([number, flow]) => `${number} ${ends(flow)} ${addressesAndId(flow)}`.toLowerCase().includes(text);
  const flows = [...(coflow?.flows ?? []).entries()];
  const found = text ? flows.filter(matches) : flows;
  update(byId("flows"), ...pager.slice(found).map(row));
  byId("no-flow").hidden = found.length > 0;
}

const addressesAndId = (flow) => `${flow.src} → ${flow.dst}${flow.id === null ? "" : `, ${flow.id}`}`;

function row([number, flow]) {
  const isSending = isLive(coflow) && !flow.done;
  const speed = !isSending ? "–" : flow.rate_bps ? rate(flow.rate_bps) : "paused";
  const isNamed = nameOf(flow.src) !== flow.src || nameOf(flow.dst) !== flow.dst;
  return html(
    "tr",
    { "data-id": number, tabindex: 0 },
    cell("No.", String(number)),
    cell("Flow", ends(flow), note(isNamed ? addressesAndId(flow) : String(flow.id ?? ""))),
    cell("Progress", progress(flow, flow.done ? "completed" : coflow.state)),
    cell("Size", declared(flow)),
    cell("Rate", speed, note(isSending ? flow.enforced_by.join(", ") : "")),
  );
}

function lightRoutes() {
  const flow = coflow?.flows[pointed];
  const waits = coflow?.held_up_by.map(({ link }) => link) ?? [];
  lightUp({ flows: flow ? [flow] : (coflow?.flows ?? []), bottlenecks: coflow?.bottleneck_links ?? [], waits });
}

for (const [type, isOn] of Object.entries({ pointerover: true, focusin: true, pointerleave: false, focusout: false })) {
  byId("flows").addEventListener(type, (event) => {
    pointed = isOn ? event.target.closest("tr")?.dataset.id : null;
    lightRoutes();
  });
}
byId("flow-search").addEventListener("input", () => {
  pager.page = 0;
  draw();
});
