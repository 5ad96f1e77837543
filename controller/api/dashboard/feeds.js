// Keeps each part of the page current. They ask apart, so that one that is slow or refused holds up no other.

const LEAST_REST_MS = 1000;
const MOST_REST_MS = 10_000;
const REST_PER_WORK = 4; // so that a page keeps a large controller busy for a fifth of the time at most

export const feeds = [];

/** Hears `change` whenever a feed has had an answer or has failed. */
export const outcomes = new EventTarget();

export class Feed {
  error = null;
  failures = 0; // in a row
  #round = 0;
  #timer = 0;

  /** `subject` names what it shows, in a message. `show` is given what `load` gives. */
  constructor(subject, load, show) {
    Object.assign(this, { subject, load, show });
    feeds.push(this);
  }

  /** Ask now, and ignore the answer to any earlier question. */
  async refresh() {
    this.stop();
    const round = this.#round;
    const startedMs = performance.now();
    const answer = await this.load().catch((error) => error);
    if (round !== this.#round) return;
    const restMs = Math.min(MOST_REST_MS, Math.max(LEAST_REST_MS, REST_PER_WORK * (performance.now() - startedMs)));
    if (!document.hidden) this.#timer = setTimeout(() => this.refresh(), restMs);
    this.error = answer instanceof Error ? answer : null;
    this.failures = this.error ? this.failures + 1 : 0;
    if (!this.error) this.show(answer);
    outcomes.dispatchEvent(new Event("change"));
  }

  stop() {
    clearTimeout(this.#timer);
    this.#round += 1;
  }
}

export function refreshAll() {
  for (const feed of feeds) feed.refresh();
}

document.addEventListener("visibilitychange", () => document.hidden || refreshAll());
