// What is down and what is drained, in words, and the means to drain and undrain.

import { change, confirmChange } from "./changes.js";
import { byId, html, update } from "./elements.js";
import { duration } from "./format.js";
import { isDown, isSwitch, nameOf, network, partName } from "./network.js";
import { ask } from "./rest.js";

const collator = new Intl.Collator("en", { numeric: true });

const mark = (state) => html("span", { class: "pill", "data-state": state }, state);

export function showRepairs(drains) {
  const goneSwitches = network.nodes.filter((node) => isDown(node) && isSwitch(node.id));
  const gone = new Set(goneSwitches.map((node) => node.id));
  const goneLinks = network.edges.filter((edge) => isDown(edge) && !gone.has(edge.source) && !gone.has(edge.target));
  update(
    byId("repairs"),
    ...goneSwitches.map((node) => down(partName(node.id), node)),
    ...goneLinks.map((edge) => down(partName(edge.source, edge.target), edge)),
    ...drains.map(drained),
  );
  byId("drain").hidden = !network.nodes.some(isDrainable);
}

/** Only a switch that speaks OpenFlow tells whether it has meters. */
const isDrainable = (node) => node?.meters !== undefined;

const down = (name, { down_s }) => html("li", {}, mark("down"), ` ${name}, for ${duration(Math.ceil(down_s))}`);

function drained({ node, other, warnings }) {
  const name = partName(node, other);
  const undo = { "data-node": node, "data-other": other ?? "", "aria-label": `Undrain ${name}` };
  const notes = warnings.map((warning) => html("span", { class: "warning" }, ` ${warning}`));
  const parts = [mark("drained"), ` ${name} `, html("button", undo, "Undrain"), ...notes];
  return html("li", { "data-id": `${node} ${other}` }, ...parts);
}

/** Ask whether to drain a switch, or with `other` the link between two. Without either, the user chooses. */
export function offerDrain(...ids) {
  if (!ids.every((id) => isDrainable(network.nodeOf.get(id)))) return;
  const [node = "", other = ""] = ids;
  const switches = network.nodes.filter(isDrainable).map(({ id }) => id);
  fillChoice(byId("drain-node"), "Choose a switch", switches, nameOf, node);
  offerLinks(other);
  const parameters = () => ({ node: byId("drain-node").value, other: byId("drain-other").value });
  confirmChange(byId("drain-dialog"), () => ask("POST", "v1/drains", { parameters: parameters() }));
}

function offerLinks(other) {
  const edges = network.edges.filter((edge) => edge.source === byId("drain-node").value && !isDown(edge));
  const neighbours = new Set(edges.map((edge) => edge.target).filter(isSwitch));
  fillChoice(byId("drain-other"), "The whole switch", [...neighbours], (id) => `Its link to ${nameOf(id)}`, other);
}

function fillChoice(select, none, ids, textOf, value) {
  const options = ids.map((id) => new Option(textOf(id), id)).sort((a, b) => collator.compare(a.text, b.text));
  select.replaceChildren(new Option(none, ""), ...options);
  select.value = value;
}

byId("drain").addEventListener("click", () => offerDrain());
byId("drain-node").addEventListener("change", () => offerLinks(""));
byId("repairs").addEventListener("click", (event) => {
  const button = event.target.closest("button");
  if (button) change(byId("repair-outcome"), () => ask("DELETE", "v1/drains", { parameters: { ...button.dataset } }));
});
