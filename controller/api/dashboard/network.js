// The network as it was last heard of, the controller's clock, and what to call nodes and links.

export const network = { tiered: false, nodes: [], edges: [], nodeOf: new Map() };

let clockAheadS = 0;

export function takeNetwork({ tiered, nodes, edges, now_unix_s }) {
  Object.assign(network, { tiered, nodes, edges, nodeOf: new Map(nodes.map((node) => [node.id, node])) });
  clockAheadS = now_unix_s - Date.now() / 1000;
}

/** The time by the controller's clock, from which the browser's may be far. */
export const nowUnixS = () => Date.now() / 1000 + clockAheadS;

export const isDown = (nodeOrEdge) => "down_s" in nodeOrEdge;
export const isSwitch = (id) => network.nodeOf.get(id)?.kind === "switch";
export const loadOf = (edge) => (edge.capacity ? Math.min(1, edge.load_bps / edge.capacity) : 0);
export const nameOf = (id) => network.nodeOf.get(id)?.label || id.replace(/^0+(?=[0-9a-f]+$)/, "");

/** A switch, or with `other` the link between two nodes. */
export const partName = (id, other) => (other ? `link ${nameOf(id)} – ${nameOf(other)}` : `switch ${nameOf(id)}`);

export function hostsSendBps() {
  const fromHosts = network.edges.filter((edge) => !isDown(edge) && !isSwitch(edge.source));
  return fromHosts.reduce((sum, edge) => sum + edge.load_bps, 0);
}
