// Starts the page. The chosen coflow is asked for with the network, since its links are positions in that.

import { chosenId } from "./address.js";
import { loadChosen, showChosen } from "./chosen.js";
import { showCoflows } from "./coflows.js";
import { byId, terms, update } from "./elements.js";
import { showFabric } from "./fabric.js";
import { Feed, refreshAll } from "./feeds.js";
import { rate } from "./format.js";
import { hostsSendBps, takeNetwork } from "./network.js";
import { showRepairs } from "./repairs.js";
import { ask } from "./rest.js";
import "./status.js";

let isNewlyChosen = chosenId() !== null;

const load = () => Promise.all([ask("GET", "dashboard/fabric"), ask("GET", "v1/drains"), loadChosen()]);

const feed = new Feed("The network, with any chosen coflow,", load, ([fabric, { drains }, coflow]) => {
  takeNetwork(fabric);
  update(byId("traffic"), ...terms([["from hosts", rate(hostsSendBps())]]));
  showFabric();
  showRepairs(drains);
  showChosen(coflow);
  showCoflows(); // its deadlines go by the controller's clock
  if (isNewlyChosen) byId(coflow ? "chosen-name" : "unknown").focus();
  isNewlyChosen = false;
});

addEventListener("hashchange", () => {
  isNewlyChosen = chosenId() !== null;
  showCoflows();
  feed.refresh();
});
refreshAll();
