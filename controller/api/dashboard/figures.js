// What the list and the chosen coflow's card both say of a coflow.

import { linkTo } from "./address.js";
import { html } from "./elements.js";
import { duration, size } from "./format.js";
import { nowUnixS } from "./network.js";

export const LIVE_STATES = ["active", "waiting"];

export const isLive = (coflow) => LIVE_STATES.includes(coflow.state);
export const title = (coflow) => coflow.name || `Coflow ${coflow.id}`;
export const statePill = ({ state }) => html("span", { class: "pill", "data-state": state }, state);
export const declared = ({ bytes, size_unknown }) => (size_unknown ? "unknown" : size(bytes));
export const dueUnixS = (coflow) => (coflow.deadline_s ? coflow.registered_unix_s + coflow.deadline_s : null);

/** The share that has arrived, of a coflow or a flow; null where its size is unknown or has been outrun. */
export function shareOf({ bytes, size_unknown, delivered_bytes }) {
  if (size_unknown || delivered_bytes > bytes) return null;
  return bytes ? delivered_bytes / bytes : 1;
}

/** A bar, and a percentage that is rounded down so that 100% means all; or else the bytes delivered. */
export function progress(sent, state) {
  const { bytes, size_unknown, delivered_bytes } = sent;
  const share = shareOf(sent);
  // Multiplied first, since 100 * 0.29 is a little under 29.
  const label = share === null ? size(delivered_bytes) : `${bytes ? Math.floor((100 * delivered_bytes) / bytes) : 100}%`;
  const value = share ?? Number(!size_unknown || state === "completed");
  const bar = html("progress", { value, "aria-hidden": true });
  return html("div", { class: "progress", "data-state": state }, bar, html("span", {}, label));
}

/** How long a live coflow has until its deadline, and how the promise stands. */
export function deadline(coflow) {
  if (!coflow.deadline_s) return "–";
  const leftS = dueUnixS(coflow) - nowUnixS();
  const left = `${duration(Math.abs(leftS))} ${leftS < 0 ? "over" : "left"}`;
  const state = coflow.deadline_state?.replace("_", " ") ?? "–";
  const lines = (isLive(coflow) ? [left, state] : [state]).map((line) => html("div", {}, line));
  return html("div", { "data-deadline": coflow.deadline_state ?? "" }, ...lines);
}

/** Its reason, in which the id of a coflow that it comes after is a link. */
export function reason(coflow) {
  const parts = coflow.reason?.split(/(?<=coflow )(\w+)/) ?? [];
  return parts.map((part) => (coflow.after.includes(part) ? linkTo(part, part) : part));
}
