// Asking the controller for a change, and showing why it refused.

import { html, update } from "./elements.js";
import { refreshAll } from "./feeds.js";

/** Gives what `request` gives; or null, with the refusal shown in `outcome`. */
export async function change(outcome, request) {
  update(outcome);
  try {
    const answer = await request();
    refreshAll();
    return answer;
  } catch (error) {
    update(outcome, html("span", { class: "refusal" }, error.message));
    return null;
  }
}

/** Open a dialog whose form confirms `request`. It stays open if that is refused. */
export function confirmChange(dialog, request) {
  const outcome = dialog.querySelector(".outcome");
  update(outcome);
  dialog.onsubmit = async (event) => {
    if (event.submitter.value !== "confirm") return;
    event.preventDefault();
    if (await change(outcome, request)) dialog.close();
  };
  dialog.showModal();
}
