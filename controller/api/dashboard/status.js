// The controller's state in the header, its warnings, and the token.

import { byId, html, terms, update } from "./elements.js";
import { Feed, feeds, outcomes, refreshAll } from "./feeds.js";
import { count } from "./format.js";
import { ask, Refusal } from "./rest.js";

const FAILURES_TO_REPORT = 2; // in a row; a busy controller refuses a request now and then

let health = null;

const healthFeed = new Feed("The controller's state", loadHealth, showHealth);

async function loadHealth() {
  const answer = await ask("GET", "healthz");
  if (!answer.version) throw new Refusal(401); // without a token it gives only its status
  return answer;
}

function showHealth(latest) {
  health = latest;
  const counts = [
    ["switches", health.switches],
    ["switch links", Math.ceil(health.links / 2)],
    ["hosts", health.hosts],
    ...(health.agents ? [["agents", health.agents]] : []),
    ["live coflows", health.coflows],
  ];
  update(byId("counts"), ...terms(counts.map(([term, number]) => [term, count(number)])));
  update(byId("version"), `${health.version} on ${health.backend}`);
}

function showStatus() {
  if (feeds.some((feed) => feed.error?.status === 401)) return lock(sessionStorage.getItem("token") !== null);
  const failing = feeds.filter((feed) => feed.failures >= FAILURES_TO_REPORT);
  if (failing.includes(healthFeed)) return show("offline", [`Nothing here is current: ${healthFeed.error.message}`]);
  if (!health) return;
  const stale = failing.map((feed) => `${feed.subject} is not current: ${feed.error.message}`);
  const state = stale.length ? "stale" : health.settled ? "live" : "settling";
  show(health.status === "degraded" ? "degraded" : state, [...stale, ...health.warnings]);
}

function show(state, warnings) {
  const isLocked = state === "locked";
  byId("connection").dataset.state = state;
  update(byId("connection"), state);
  update(byId("warnings"), ...warnings.map((warning) => html("li", {}, warning)));
  document.body.classList.toggle("offline", state === "offline");
  byId("login").hidden = !isLocked;
  byId("change-token").hidden = sessionStorage.getItem("token") === null;
  document.querySelector("main").hidden = byId("totals").hidden = isLocked;
}

function lock(wasRefused) {
  for (const feed of feeds) {
    feed.stop();
    Object.assign(feed, { error: null, failures: 0 });
  }
  health = null;
  sessionStorage.removeItem("token");
  document.querySelector("dialog[open]")?.close();
  show("locked", []);
  byId("wrong-token").hidden = !wasRefused;
  byId("token").focus();
}

outcomes.addEventListener("change", showStatus);
byId("change-token").addEventListener("click", () => lock(false));
byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", byId("token").value.trim());
  event.target.reset();
  refreshAll();
});
