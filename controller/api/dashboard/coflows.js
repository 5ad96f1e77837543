// The list of coflows: all that are live, and the latest of those that have ended.

import { choose, chosenId, linkTo } from "./address.js";
import { byId, cell, html, note, update } from "./elements.js";
import { Feed } from "./feeds.js";
import {
  deadline, declared, dueUnixS, isLive, LIVE_STATES, progress, reason, shareOf, statePill, title,
} from "./figures.js";
import { counted, duration } from "./format.js";
import { Pager } from "./pager.js";
import { ask, listCoflows } from "./rest.js";

const STATES = [...LIVE_STATES, "failed", "completed", "cancelled"];
const ENDED_AT_A_TIME = 50; // of each state
const TYPING_MS = 250;

// Each sorts by its `key`, and a coflow without one comes last.
const COLUMNS = [
  { label: "Rank", key: (coflow) => coflow.rank, show: (coflow) => [String(coflow.rank ?? "–")] },
  { label: "Name", key: title, show: nameAndCause },
  { label: "State", key: (coflow) => STATES.indexOf(coflow.state), show: (coflow) => [statePill(coflow)] },
  { label: "Progress", key: shareOf, show: (coflow) => [progress(coflow, coflow.state)] },
  { label: "Size", key: (coflow) => (coflow.size_unknown ? null : coflow.bytes), show: sizeAndFlows },
  { label: "Time", key: (coflow) => coflow.eta_s ?? coflow.measured_cct_s, show: time },
  { label: "Deadline", key: (coflow) => (isLive(coflow) ? dueUnixS(coflow) : null), show: (coflow) => [deadline(coflow)] },
];

const collator = new Intl.Collator("en", { numeric: true });
const feed = new Feed("The list of coflows", load, take);
const pager = new Pager(byId("coflow-pages"), showFromTop);

let loaded = null; // by id
let hasOlder = false;
let mostEnded = ENDED_AT_A_TIME;
let order = { column: COLUMNS[0], sign: 1 };
let typing = 0;

const sought = () => byId("search").value.trim();
const wantedStates = () => (byId("states").value ? byId("states").value.split(" ") : STATES);

/** A coflow's name if it is in the list, or else its id. */
export const nameInList = (id) => loaded?.get(id)?.name || id;

/** The page searches the live and the latest coflows itself. The controller searches the whole history, by name. */
async function load() {
  // The live ones first, so that one which ends meanwhile is in a later answer.
  const live = await ask("GET", "dashboard/coflows");
  const ended = wantedStates().filter((state) => !LIVE_STATES.includes(state));
  const list = (name, most) => Promise.all(ended.map((state) => listCoflows({ state, name }, most)));
  const [found, latest] = await Promise.all([list(sought(), mostEnded), sought() ? list("", ENDED_AT_A_TIME) : []]);
  return { lists: [live, ...found, ...latest], hasMore: found.some(({ hasMore }) => hasMore) };
}

function take({ lists, hasMore }) {
  loaded = new Map(lists.flatMap(({ coflows }) => coflows.map((coflow) => [coflow.id, coflow])));
  hasOlder = hasMore;
  byId("loading").hidden = true;
  showCoflows();
}

export function showCoflows() {
  if (!loaded) return;
  const [text, states] = [sought().toLowerCase(), wantedStates()];
  const matches = ({ name, id, owner }) => [name, id, owner].some((field) => field?.toLowerCase().includes(text));
  const found = [...loaded.values()].filter((coflow) => states.includes(coflow.state) && matches(coflow));
  update(byId("coflow-columns"), ...COLUMNS.map(heading));
  update(byId("coflows"), ...pager.slice(found.sort(compare)).map(row));
  const isNarrowed = text !== "" || states !== STATES;
  byId("no-coflows").hidden = found.length > 0 || isNarrowed;
  byId("no-match").hidden = found.length > 0 || !isNarrowed;
  byId("older").hidden = !hasOlder;
}

function showFromTop() {
  showCoflows();
  byId("coflows").closest(".scroll").scrollTop = 0;
}

function compare(a, b) {
  const [x, y] = [a, b].map((coflow) => order.column.key(coflow));
  const byKey = x === null || y === null ? (x === null) - (y === null) : order.sign * difference(x, y);
  return byKey || isLive(b) - isLive(a) || b.registered_unix_s - a.registered_unix_s;
}

const difference = (x, y) => (typeof x === "string" ? collator.compare(x, y) : x - y);

function heading(column) {
  const sorted = column === order.column ? { "aria-sort": order.sign > 0 ? "ascending" : "descending" } : {};
  return html("th", { "data-label": column.label, ...sorted }, html("button", {}, column.label));
}

function row(coflow) {
  const cells = COLUMNS.map(({ label, show }) => cell(label, ...show(coflow)));
  return html("tr", { "data-id": coflow.id, "aria-current": coflow.id === chosenId() }, ...cells);
}

function nameAndCause(coflow) {
  const [ahead] = coflow.held_up_by;
  const behind = ahead ? ["behind ", linkTo(ahead.id, title(ahead))] : [];
  return [linkTo(coflow.id, title(coflow), { class: "name" }), note(...reason(coflow)), note(...behind)];
}

function sizeAndFlows(coflow) {
  return [declared(coflow), note(counted(coflow.flow_count, "flow"))];
}

function time({ eta_s, measured_cct_s }) {
  if (measured_cct_s !== null) return [duration(measured_cct_s), note("taken")];
  return eta_s === null ? ["–"] : [duration(eta_s), note("to go")];
}

function narrow() {
  [pager.page, mostEnded] = [0, ENDED_AT_A_TIME];
  showFromTop();
  clearTimeout(typing);
  typing = setTimeout(() => feed.refresh(), TYPING_MS);
}

byId("search").addEventListener("input", narrow);
byId("states").addEventListener("change", narrow);
byId("older").addEventListener("click", () => {
  mostEnded *= 2;
  feed.refresh();
});
byId("coflow-columns").addEventListener("click", (event) => {
  const column = COLUMNS[event.target.closest("th")?.cellIndex];
  if (!column) return;
  order = { column, sign: column === order.column ? -order.sign : 1 };
  pager.page = 0;
  showFromTop();
});
byId("coflows").addEventListener("click", (event) => {
  const id = event.target.closest("tr")?.dataset.id;
  if (!event.target.closest("a") && getSelection().isCollapsed) choose(id === chosenId() ? null : id);
});
