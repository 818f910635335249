// An area with two axes, and a cursor that follows the pointer or the arrow keys.

const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowDown: [0, -1], ArrowUp: [0, 1] };
const percent = (share) => `${100 * share}%`;

class Panel {
  /** The cursor's cell across and up, or null. */
  cursor = null;
  /** Called when the cursor has moved. */
  onPoint = () => {};
  /** Called on a click or Enter. */
  onChoose = () => {};

  constructor(label, shape, drawing) {
    this.element = fromTemplate("panel");
    this.element.style.setProperty("--shape", shape);
    this.area = this.element.querySelector(".area");
    this.area.setAttribute("aria-label", `${label}. The arrow keys read its values.`);
    this.drawing = drawing;
    this.area.prepend(drawing);
    for (const kind of ["pointermove", "pointerdown"]) this.area.addEventListener(kind, (event) => this.#point(event));
    this.area.addEventListener("click", () => this.cursor && this.onChoose());
    this.area.addEventListener("keydown", (event) => this.#press(event));
    this.area.addEventListener("focus", () => this.#moveTo(this.cursor ?? this.axes.map((axis) => axis.cellAt(0.5))));
    new ResizeObserver(() => this.#layOut()).observe(this.area);
  }

  setAxes(across, up) {
    this.axes = [across, up];
    this.#layOut();
  }

  /** Lines across the area at a position on either axis, or at none. */
  mark(...positions) {
    this.element.querySelectorAll(".mark").forEach((line, side) => {
      const share = this.axes[side].share(positions[side] ?? NaN);
      line.hidden = !(share >= 0 && share <= 1);
      line.style.setProperty("--at", percent(share));
    });
  }

  /** Draw the cursor. On a curve, it sits at the value. */
  showCursor(value) {
    const ring = this.element.querySelector(".cursor");
    const shares = this.cursor?.map((cell, side) => this.axes[side].share(this.axes[side].centres[cell] ?? value));
    ring.hidden = !shares?.every(Number.isFinite);
    if (!ring.hidden) [ring.style.left, ring.style.bottom] = shares.map(percent);
  }

  #layOut() {
    const { clientWidth: width, clientHeight: height } = this.area;
    // Sharp cells would drop thin lines where there are more cells than pixels.
    this.drawing.classList.toggle("coarse", this.drawing.width <= width * devicePixelRatio);
    ["across", "up"].forEach((way, side) => {
      const axis = this.axes[side];
      const longest = (ticks) => Math.max(3, ...ticks.map((position) => format(position, 10).length));
      const room = side ? height / 40 : width / (8 * longest(axis.ticks(8)) + 20);
      const ticks = axis.ticks(clamp(Math.floor(room), 2, 10));
      const ruler = this.element.querySelector(`.ticks.${way}`);
      ruler.replaceChildren(...ticks.map((position) => Panel.#tick(axis, position)));
      // This does not depend on the area's size, which it changes.
      ruler.style.setProperty("--longest", longest(axis.ticks(10)));
      this.element.querySelector(`.name.${way}`).textContent = axis.name;
    });
  }

  static #tick(axis, position) {
    const tick = document.createElement("span");
    tick.textContent = format(position, 10);
    tick.style.setProperty("--at", percent(axis.share(position)));
    return tick;
  }

  #moveTo(cursor) {
    this.cursor = cursor;
    this.onPoint();
  }

  #point(event) {
    const box = this.area.getBoundingClientRect();
    const shares = [(event.clientX - box.left) / box.width, (box.bottom - event.clientY) / box.height];
    this.#moveTo(this.axes.map((axis, side) => axis.cellAt(shares[side])));
  }

  #press(event) {
    if (event.altKey || event.ctrlKey || event.metaKey) return;
    this.cursor ??= this.axes.map((axis) => axis.cellAt(0.5));
    const far = { Home: [-Infinity, 0], End: [Infinity, 0] };
    const move = ARROWS[event.key] ?? far[event.key];
    if (move) {
      const last = this.axes.map((axis) => Math.max(0, axis.centres.length - 1));
      this.#moveTo(this.cursor.map((cell, side) => clamp(cell + move[side] * (event.shiftKey ? 10 : 1), 0, last[side])));
    } else if (event.key === "Enter") {
      this.onChoose();
    } else {
      return;
    }
    event.preventDefault();
  }
}
