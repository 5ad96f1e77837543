// The table of coflows, and the chosen one's flows.

import { byId, html, terms, update } from "./elements.js";
import { count, duration, percent, rate, size } from "./format.js";

const MOST_FLOWS = 200;

export const isLive = (coflow) => coflow.state === "active" || coflow.state === "waiting";

const title = (coflow) => coflow.name || `Coflow ${coflow.id}`;
const number = (text) => html("td", { class: "number" }, text);
const end = (address, port) => (port === null ? address : `${address}:${port}`);

const gap = ({ cct_s, lower_bound_s }) =>
  cct_s && lower_bound_s ? percent(Math.max(0, cct_s / lower_bound_s - 1), 1) : "–";

const declared = ({ bytes, size_unknown }) => (size_unknown ? "unknown" : size(bytes));
const timeLeft = ({ eta_s }) => duration(eta_s ?? null); // release 0.1.0 gives none

const deadline = ({ deadline_s, deadline_state }) =>
  [duration(deadline_s ?? null), deadline_state?.replace("_", " ")].filter(Boolean).join(", ");

/** A bar and a percentage; or the bytes delivered, where the size is unknown or has been outrun. */
function progress({ bytes, size_unknown, delivered_bytes }, state) {
  const value = bytes ? Math.min(1, delivered_bytes / bytes) : 1;
  const label = size_unknown || delivered_bytes > bytes ? size(delivered_bytes) : percent(Math.floor(100 * value) / 100);
  const bar = html("progress", { value: size_unknown ? Number(state === "completed") : value });
  const parts = [bar, html("span", {}, label)];
  return html("td", {}, html("div", { class: "progress", "data-state": state }, ...parts));
}

export function showCoflows(coflows, chosenId, more) {
  const rows = coflows.map((coflow) =>
    html(
      "tr",
      { "data-id": coflow.id },
      html("td", {}, html("button", { "aria-pressed": coflow.id === chosenId, title: title(coflow) }, title(coflow))),
      html("td", { title: coflow.reason ?? "" }, html("span", { class: "pill", "data-state": coflow.state }, coflow.state)),
      progress(coflow, coflow.state),
      number(count(coflow.flow_count)),
      number(declared(coflow)),
      number(timeLeft(coflow)),
      html("td", { class: "number", "data-deadline": coflow.deadline_state ?? "" }, deadline(coflow)),
      number(duration(coflow.cct_s)),
      number(duration(coflow.measured_cct_s)),
      number(gap(coflow)),
    ),
  );
  update(byId("coflows"), rows);
  byId("no-coflows").hidden = coflows.length > 0;
  byId("coflow-note").textContent = more ? "Those live, then the latest; corba status lists more" : "";
}

function flowRow(flow, position, coflow) {
  const state = flow.done ? "completed" : coflow.state;
  const sending = isLive(coflow) && !flow.done;
  return html(
    "tr",
    { "data-position": position },
    html("td", { title: flow.id ?? "" }, `${end(flow.src, flow.src_port)} → ${end(flow.dst, flow.dst_port)}`),
    progress(flow, state),
    number(declared(flow)),
    number(flow.rate_bps ? rate(flow.rate_bps) : sending ? "paused" : "–"),
    html("td", { class: "quiet" }, flow.enforced_by.join(", ") || "–"),
  );
}

export function showChosen(coflow) {
  document.body.classList.toggle("chosen", coflow !== null);
  if (!coflow) return;
  const note = [`id ${coflow.id}`, coflow.algorithm, coflow.reason].filter(Boolean).join(" · ");
  update(byId("chosen-name"), [new Text(title(coflow))]);
  update(byId("chosen-note"), [html("span", { title: note }, note)]);
  const facts = [
    ["Time left", timeLeft(coflow)],
    ...(coflow.deadline_s ? [["Deadline", deadline(coflow)]] : []),
    ...((coflow.weight ?? 1) !== 1 ? [["Weight", String(coflow.weight)]] : []),
    ...(coflow.after?.length ? [["After", coflow.after.join(", ")]] : []),
    ...(coflow.repeats ? [["Repeats", "sizes and times are a round's"]] : []),
    ["Planned CCT", duration(coflow.cct_s)],
    ["Measured", duration(coflow.measured_cct_s)],
    ["Lower bound", duration(coflow.lower_bound_s)],
    ["Gap", gap(coflow)],
    ["Solved in", duration(coflow.solve_s)],
  ];
  update(byId("facts"), terms(facts));
  update(byId("flows"), coflow.flows.slice(0, MOST_FLOWS).map((flow, position) => flowRow(flow, position, coflow)));
  const left = coflow.flows.length - MOST_FLOWS;
  byId("more-flows").textContent = left > 0 ? `and ${count(left)} more` : "";
}
