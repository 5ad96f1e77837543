// The address names the chosen coflow, so that it can be shared and the Back button works.

import { html } from "./elements.js";

const fragmentOf = (id) => `#${new URLSearchParams({ coflow: id })}`;

export const chosenId = () => new URLSearchParams(location.hash.slice(1)).get("coflow") || null;

export function choose(id) {
  location.hash = id ? fragmentOf(id) : "";
}

export const linkTo = (id, text, attributes = {}) => html("a", { href: fragmentOf(id), ...attributes }, text);
