// Requests to the controller.

const TIMEOUT_MS = 10_000;
const MOST_PER_PAGE = 1000;

/** An answer that is no success. Its message is the problem document's `detail`. */
export class Refusal extends Error {
  constructor(status, detail) {
    super(detail ?? `HTTP ${status}`);
    this.status = status;
  }
}

export const coflowPath = (id) => `v1/coflows/${encodeURIComponent(id)}`;

/** The document that the controller answers with. Parameters that are empty are left out. */
export async function ask(method, path, { parameters = {}, body } = {}) {
  const token = sessionStorage.getItem("token");
  const query = String(new URLSearchParams(Object.entries(parameters).filter(([, value]) => value)));
  const response = await fetch(query ? `${path}?${query}` : path, {
    method,
    headers: { ...(token && { Authorization: `Bearer ${token}` }), ...(body && { "Content-Type": "application/json" }) },
    body: JSON.stringify(body),
    signal: AbortSignal.timeout(TIMEOUT_MS),
  }).catch(() => {
    throw new Error("the controller does not answer");
  });
  if (response.ok) return response.json();
  const problem = await response.json().catch(() => ({})); // a proxy's own answer is not JSON
  throw new Refusal(response.status, problem.detail);
}

/** The newest `most` of the coflows that these parameters select, and whether there are more. */
export async function listCoflows(parameters, most) {
  const coflows = [];
  let before = null;
  do {
    const limit = Math.min(MOST_PER_PAGE, most - coflows.length);
    const page = await ask("GET", "v1/coflows", { parameters: { ...parameters, limit, before } });
    coflows.push(...page.coflows);
    before = page.next;
  } while (before !== null && coflows.length < most);
  return { coflows, hasMore: before !== null };
}
