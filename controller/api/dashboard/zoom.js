// Zooming with the wheel or the buttons, and panning by dragging or with the arrow keys.

import { byId } from "./elements.js";

const MOST_ZOOM = 40;
const STEP_PX = 60;
const CLICK_PX = 4; // a pointer that moves further is dragging
const ARROWS = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };

/** Gives a view that is kept current, in which a point p is drawn at (x, y) + scale * p. */
export function followZoom(picture, redraw) {
  const view = { x: 0, y: 0, scale: 1 };
  let frame = 0;
  let grip = null;

  function move(x, y, scale) {
    const within = (offset, length) => Math.max(length * (1 - scale), Math.min(0, offset));
    Object.assign(view, { x: within(x, picture.clientWidth), y: within(y, picture.clientHeight), scale });
    picture.classList.toggle("zoomed", scale > 1);
    byId("reset-zoom").hidden = scale === 1;
    cancelAnimationFrame(frame);
    frame = requestAnimationFrame(redraw);
  }

  function zoom(factor, x = picture.clientWidth / 2, y = picture.clientHeight / 2) {
    const scale = Math.max(1, Math.min(MOST_ZOOM, view.scale * factor));
    const about = (fixed, offset) => fixed - ((fixed - offset) * scale) / view.scale;
    move(about(x, view.x), about(y, view.y), scale);
  }

  picture.addEventListener("wheel", (event) => {
    const { left, top } = picture.getBoundingClientRect();
    zoom(Math.exp(-event.deltaY / 400), event.clientX - left, event.clientY - top);
    if (view.scale > 1) event.preventDefault();
  });
  picture.addEventListener("pointerdown", ({ clientX, clientY }) => {
    grip = { clientX, clientY, x: view.x, y: view.y };
  });
  picture.addEventListener("pointermove", (event) => {
    if (!grip || event.buttons !== 1) return;
    const [right, down] = [event.clientX - grip.clientX, event.clientY - grip.clientY];
    if (Math.hypot(right, down) <= CLICK_PX) return;
    picture.setPointerCapture(event.pointerId); // so that the click which ends a drag is on no node or link
    move(grip.x + right, grip.y + down, view.scale);
  });
  addEventListener("pointerup", () => {
    grip = null;
  });
  picture.addEventListener("keydown", (event) => {
    const arrow = ARROWS[event.key];
    if (!arrow || view.scale === 1) return;
    event.preventDefault();
    move(view.x + STEP_PX * arrow[0], view.y + STEP_PX * arrow[1], view.scale);
  });
  byId("zoom-in").addEventListener("click", () => zoom(2));
  byId("zoom-out").addEventListener("click", () => zoom(1 / 2));
  byId("reset-zoom").addEventListener("click", () => zoom(0));
  return view;
}
