// The chosen coflow's card: why it waits, who is ahead of it, and the means to reweight or cancel it.

import { choose, chosenId, linkTo } from "./address.js";
import { change, confirmChange } from "./changes.js";
import { nameInList } from "./coflows.js";
import { byId, html, joined, terms, update } from "./elements.js";
import { deadline, declared, isLive, reason, statePill, title } from "./figures.js";
import { showFlows } from "./flows.js";
import { duration, size } from "./format.js";
import { nameOf, network } from "./network.js";
import { ask, coflowPath } from "./rest.js";

let shown = null;

/** Null if none is chosen, or there is no such coflow. */
export async function loadChosen() {
  if (!chosenId()) return null;
  return ask("GET", coflowPath(chosenId())).catch((error) => {
    if (error.status !== 404) throw error;
    return null;
  });
}

export function showChosen(coflow) {
  const isOther = coflow?.id !== shown?.id;
  if (isOther) update(byId("change-outcome"));
  if (isOther || coflow?.weight !== shown?.weight) byId("weight").value = coflow?.weight ?? "";
  shown = coflow;
  const isUnknown = !coflow && chosenId() !== null;
  document.body.classList.toggle("chosen", coflow !== null);
  byId("none-chosen").hidden = chosenId() !== null;
  byId("unknown").hidden = !isUnknown;
  update(byId("unknown-id"), isUnknown ? chosenId() : "");
  showFlows(coflow);
  if (!coflow) return;
  const solved = `${coflow.algorithm} in ${duration(coflow.solve_s)}`;
  const note = [`id ${coflow.id}`, coflow.owner && `owner ${coflow.owner}`, solved].filter(Boolean);
  const ahead = coflow.held_up_by;
  update(byId("chosen-name"), title(coflow));
  update(byId("chosen-note"), statePill(coflow), " ", note.join(" · "));
  update(byId("reason"), ...reason(coflow));
  update(byId("after"), ...(coflow.after.length ? ["Comes after ", ...joined(coflow.after.map(linkByName), ", ")] : []));
  update(byId("ahead"), ...ahead.map(wait));
  update(byId("facts"), ...terms(facts(coflow)));
  byId("held-up").hidden = ahead.length === 0;
  byId("actions").hidden = !isLive(coflow);
  if (isOther) byId("chosen-card").scrollTop = 0;
}

const linkByName = (id) => linkTo(id, nameInList(id));

function wait(ahead) {
  const edge = network.edges[ahead.link];
  const where = edge ? ` on ${nameOf(edge.source)} → ${nameOf(edge.target)}` : "";
  const cost = html("span", {}, `about ${duration(ahead.seconds)}${where}`);
  return html("li", { "data-id": ahead.id }, linkTo(ahead.id, title(ahead)), ": ", cost);
}

/** The forecast includes waiting and the bound does not, so their ratio would say nothing of the routes. */
function facts(coflow) {
  const ifKnown = (seconds) => seconds !== null && duration(seconds);
  return [
    ["Rank", coflow.rank && String(coflow.rank)],
    ["Time to go", ifKnown(coflow.eta_s)],
    ["Took", ifKnown(coflow.measured_cct_s)],
    ["Deadline", coflow.deadline_s && deadline(coflow)],
    ["Weight", !isLive(coflow) && String(coflow.weight)],
    ["Size", declared(coflow)],
    ["Delivered", size(coflow.delivered_bytes)],
    ["First forecast", ifKnown(coflow.cct_s)],
    ["Alone, at best", ifKnown(coflow.lower_bound_s)],
    ["Repeats", coflow.repeats && "sizes and times are a round's"],
  ].filter(([, value]) => value);
}

byId("close").addEventListener("click", () => {
  byId("coflows").querySelector('[aria-current="true"] .name')?.focus();
  choose(null);
});
byId("actions").addEventListener("submit", async (event) => {
  event.preventDefault();
  const [path, body] = [coflowPath(shown.id), { weight: byId("weight").valueAsNumber }];
  const changed = await change(byId("change-outcome"), () => ask("PATCH", path, { body }));
  if (changed) update(byId("change-outcome"), `Its weight is now ${changed.weight}.`);
});
byId("cancel").addEventListener("click", () => {
  const path = coflowPath(shown.id);
  update(byId("cancel-name"), title(shown));
  confirmChange(byId("cancel-dialog"), () => ask("DELETE", path));
});
