// Zooming with the wheel, and panning by dragging.

import { byId } from "./elements.js";

const MOST_ZOOM = 40;

/** Gives a view that is kept current, in which a point p is drawn at (x, y) + scale * p. */
export function followZoom(picture, redraw) {
  const view = { x: 0, y: 0, scale: 1 };
  let frame = 0;

  function move(x, y, scale) {
    const within = (offset, length) => Math.max(length * (1 - scale), Math.min(0, offset));
    Object.assign(view, { x: within(x, picture.clientWidth), y: within(y, picture.clientHeight), scale });
    picture.classList.toggle("zoomed", scale > 1);
    byId("reset-zoom").hidden = scale === 1;
    byId("zoom-hint").hidden = scale > 1;
    cancelAnimationFrame(frame);
    frame = requestAnimationFrame(redraw);
  }

  picture.addEventListener("wheel", (event) => {
    const scale = Math.max(1, Math.min(MOST_ZOOM, view.scale * Math.exp(-event.deltaY / 400)));
    if (scale > 1) event.preventDefault();
    const { left, top } = picture.getBoundingClientRect();
    const about = (fixed, offset) => fixed - ((fixed - offset) * scale) / view.scale;
    move(about(event.clientX - left, view.x), about(event.clientY - top, view.y), scale);
  });
  picture.addEventListener("pointermove", (event) => {
    if (event.buttons === 1) move(view.x + event.movementX, view.y + event.movementY, view.scale);
  });
  byId("reset-zoom").addEventListener("click", () => move(0, 0, 1));
  return view;
}
