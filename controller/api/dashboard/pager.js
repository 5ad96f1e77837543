// Shows a long list a page at a time, so that the size of the document does not depend on its length.

import { html, update } from "./elements.js";
import { count } from "./format.js";

const PAGE_SIZE = 25;

export class Pager {
  page = 0;
  #lastPage = 0;
  #range = html("span", {});

  /** Puts its buttons in `nav`, and calls `redraw` when one has turned the page. */
  constructor(nav, redraw) {
    const button = (label, sign, target) => {
      const element = html("button", { "aria-label": label, title: label }, sign);
      element.addEventListener("click", () => {
        this.page = target();
        redraw();
      });
      return element;
    };
    this.nav = nav;
    this.back = [button("First page", "«", () => 0), button("Previous page", "‹", () => this.page - 1)];
    this.on = [button("Next page", "›", () => this.page + 1), button("Last page", "»", () => this.#lastPage)];
    nav.append(...this.back, this.#range, ...this.on);
  }

  /** Those of `items` that are on the present page. */
  slice(items) {
    this.#lastPage = Math.max(0, Math.ceil(items.length / PAGE_SIZE) - 1);
    this.page = Math.max(0, Math.min(this.page, this.#lastPage));
    const first = this.page * PAGE_SIZE;
    const shown = items.slice(first, first + PAGE_SIZE);
    update(this.#range, `${count(first + 1)}–${count(first + shown.length)} of ${count(items.length)}`);
    // A button that is `disabled` would lose the focus.
    for (const button of this.back) button.ariaDisabled = this.page === 0;
    for (const button of this.on) button.ariaDisabled = this.page === this.#lastPage;
    this.nav.hidden = this.#lastPage === 0;
    return shown;
  }
}
