// Asks the controller every second, and hands the answers to the parts of the page.

import { isLive, showChosen, showCoflows } from "./coflows.js";
import { byId, html, terms, update } from "./elements.js";
import { lightUp, showFabric } from "./fabric.js";
import { count, rate } from "./format.js";

const POLL_MS = 1000;
const TIMEOUT_MS = 10_000;
const LATEST_COFLOWS = 50;

class TokenNeeded extends Error {}

let chosen = null;
let pointedFlow = null;
let round = 0;
let timer = 0;

const chosenId = () => new URLSearchParams(location.hash.slice(1)).get("coflow");

/** The document at `path`, or null if there is none. */
async function get(path) {
  const token = sessionStorage.getItem("token");
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const response = await fetch(path, { headers, signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (response.status === 401) throw new TokenNeeded();
  if (response.status === 404) return null;
  if (!response.ok) throw new Error(`${path}: HTTP ${response.status}`);
  return response.json();
}

async function fetchAll() {
  const health = await get("healthz");
  if (!health.version) throw new TokenNeeded();
  const [fabric, page, coflow] = await Promise.all([
    get("dashboard/fabric"),
    get(`v1/coflows?limit=${LATEST_COFLOWS}`),
    chosenId() ? get(`v1/coflows/${encodeURIComponent(chosenId())}`) : null,
  ]);
  // A long coflow may be older than all of the latest.
  const states = page.coflows.filter(isLive).length < health.coflows ? ["active", "waiting"] : [];
  const older = await Promise.all(states.map((state) => get(`v1/coflows?state=${state}`)));
  const byCoflowId = new Map([page, ...older].flatMap(({ coflows }) => coflows.map((one) => [one.id, one])));
  const coflows = [...byCoflowId.values()].sort((a, b) => isLive(b) - isLive(a));
  return { health, fabric, coflows, coflow, more: page.next !== null };
}

function show({ health, fabric, coflows, coflow, more }) {
  const hosts = new Set(fabric.nodes.filter((node) => node.kind === "host").map((node) => node.id));
  const sentBps = fabric.edges.reduce((sum, edge) => sum + (hosts.has(edge.source) ? edge.load_bps : 0), 0);
  const counts = [
    ["switches", count(health.switches)],
    ["switch links", count(Math.ceil(health.links / 2))],
    ["hosts", count(health.hosts)],
    ...(health.agents ? [["agents", count(health.agents)]] : []),
    ["live coflows", count(health.coflows)],
    ["from hosts", rate(sentBps)],
  ];
  update(byId("counts"), terms(counts));
  update(byId("warnings"), health.warnings.map((warning) => html("li", {}, warning)));
  byId("version").textContent = `${health.version} on ${health.backend}`;
  showConnection(health.settled ? "live" : "settling");
  chosen = coflow;
  showCoflows(coflows, chosenId(), more);
  showChosen(chosen);
  showFabric(fabric);
  lightRoutes();
}

function showConnection(state) {
  byId("connection").textContent = byId("connection").dataset.state = state;
  document.body.classList.toggle("offline", state === "offline");
  byId("login").hidden = state !== "locked";
  document.querySelector("main").hidden = state === "locked";
}

function lightRoutes() {
  const pointed = chosen?.flows[pointedFlow];
  lightUp(pointed ? [pointed] : (chosen?.flows ?? []), chosen?.bottleneck_links ?? []);
}

function askForToken() {
  showConnection("locked");
  byId("wrong-token").hidden = sessionStorage.getItem("token") === null;
  sessionStorage.removeItem("token");
  byId("token").select();
}

async function refresh() {
  clearTimeout(timer);
  const thisRound = ++round;
  const startedMs = performance.now();
  const answer = await fetchAll().catch((error) => error);
  if (thisRound !== round) return;
  if (answer instanceof TokenNeeded) return askForToken();
  // A large fabric is asked for less often, and a hidden tab asks for nothing.
  const restMs = Math.min(TIMEOUT_MS, Math.max(POLL_MS, 4 * (performance.now() - startedMs)));
  if (!document.hidden) timer = setTimeout(refresh, restMs);
  if (answer instanceof Error) showConnection("offline");
  else show(answer);
}

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", byId("token").value.trim());
  refresh();
});
byId("coflows").addEventListener("click", (event) => {
  const id = event.target.closest("tr")?.dataset.id;
  location.hash = id && id !== chosenId() ? new URLSearchParams({ coflow: id }) : "";
});
for (const type of ["pointerover", "pointerleave"]) {
  byId("flows").addEventListener(type, (event) => {
    pointedFlow = event.target.closest("tr")?.dataset.position ?? null;
    lightRoutes();
  });
}
addEventListener("hashchange", refresh);
document.addEventListener("visibilitychange", refresh);
refresh();
