// What the editors of boxes and of shapes share.

/** @type {Record<string, Point | undefined>} */
export const ARROWS = {
  ArrowLeft: { x: -1, y: 0 },
  ArrowRight: { x: 1, y: 0 },
  ArrowUp: { x: 0, y: -1 },
  ArrowDown: { x: 0, y: 1 },
};
/** A shorter drag, in screen pixels, is a tap. */
const TAP = 5;

/**
 * Follows a mouse or a finger until it lets go, also outside the picture.
 * @param {PointerEvent} start @param {HTMLElement} holder which must stay on the page meanwhile
 * @param {(event: PointerEvent) => void} onMove @param {() => void} [onEnd]
 */
export function followDrag(start, holder, onMove, onEnd) {
  let isDrag = false;
  holder.setPointerCapture(start.pointerId);
  holder.onpointermove = (event) => {
    if (event.pointerId !== start.pointerId) return;
    isDrag ||= Math.hypot(event.clientX - start.clientX, event.clientY - start.clientY) > TAP;
    if (isDrag) onMove(event);
  };
  holder.onpointerup = holder.onpointercancel = () => {
    holder.onpointermove = holder.onpointerup = holder.onpointercancel = null;
    onEnd?.();
  };
}
