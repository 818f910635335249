// The pictures of a field. Each has a `panel`, an `element` that holds it, and these methods:
//   draw(field, frame, limits)  shows a frame on a scale
//   pointed(frame)              gives the frame and the cell under its cursor

const CURVE_SHAPE = 1.5;
// A space-time picture has at least so many rows, as frames may be unevenly spaced.
const FEWEST_ROWS = 600;

class Profile {
  constructor(isAlone) {
    this.panel = new Panel("The profile", isAlone && innerWidth > 700 ? 2.5 : CURVE_SHAPE, fromTemplate("curve"));
    this.element = this.panel.element;
  }

  draw(field, frame, limits) {
    this.panel.setAxes(field.axes[0], Axis.ofValues(field.name, limits));
    trace(this.panel, field.values(frame));
  }

  pointed(frame) {
    return [frame, [this.panel.cursor[0]]];
  }
}

/** All frames of a 1D run, with time upwards. Choosing a point goes to its frame. */
class SpaceTime {
  #painted = "";

  constructor(field, showFrame) {
    const canvas = newCanvas(field.axes[0].centres.length, Math.max(FEWEST_ROWS, field.times.length));
    this.panel = new Panel("The space-time picture", CURVE_SHAPE, canvas);
    this.panel.setAxes(field.axes[0], Axis.ofTimes(field.times));
    this.panel.onChoose = () => showFrame(this.panel.cursor[1]);
    this.element = this.panel.element;
  }

  draw(field, frame, limits) {
    const canvas = this.panel.drawing;
    if (this.#painted !== `${field.number} ${limits}`) {
      this.#painted = `${field.number} ${limits}`;
      const frameOf = (row) => this.panel.axes[1].cellAt((row + 0.5) / canvas.height);
      const rows = Array.from({ length: canvas.height }, (_, row) => field.values(frameOf(row)));
      paint(canvas, limits, (column, row) => rows[row][column]);
    }
    this.panel.mark(null, field.times[frame]);
  }

  pointed() {
    return [this.panel.cursor[1], [this.panel.cursor[0]]];
  }
}

/** The plane of two axes through the cell `through`, which all slices of a volume share. */
class Plane {
  constructor(field, sides, through) {
    const [across, up] = sides.map((side) => field.axes[side]);
    const canvas = newCanvas(across.centres.length, up.centres.length);
    // True to scale, unless it would then be too thin to read.
    const shape = clamp(across.length / up.length, 1 / 3, 6);
    this.panel = new Panel(`The plane of ${across.name} and ${up.name}`, shape, canvas);
    this.panel.setAxes(across, up);
    Object.assign(this, { sides, through, element: this.panel.element });
  }

  cellOf(place) {
    const cell = [...this.through];
    this.sides.forEach((side, n) => (cell[side] = place[n]));
    return cell;
  }

  draw(field, frame, limits) {
    const values = field.values(frame);
    const corner = field.indexOf(this.cellOf([0, 0]));
    const [across, up] = this.sides.map((side) => field.strides[side]);
    paint(this.panel.drawing, limits, (column, row) => values[corner + column * across + row * up]);
  }

  pointed(frame) {
    return [frame, this.cellOf(this.panel.cursor)];
  }
}

/** A plane with a slider along its normal. Choosing a point brings the other slices to it. */
class Slice extends Plane {
  constructor(field, normal, through, redraw) {
    super(field, [0, 1, 2].filter((side) => side !== normal), through);
    const control = fromTemplate("slice");
    [this.caption, this.slider] = control.children;
    this.normal = normal;
    this.slider.max = field.axes[normal].centres.length - 1;
    this.slider.setAttribute("aria-label", `Slice along ${field.axes[normal].name}`);
    this.slider.addEventListener("input", () => {
      through[normal] = this.slider.valueAsNumber;
      redraw();
    });
    this.panel.onChoose = () => {
      Object.assign(through, this.cellOf(this.panel.cursor));
      redraw();
    };
    this.element = document.createElement("div");
    this.element.append(control, this.panel.element);
  }

  draw(field, frame, limits) {
    super.draw(field, frame, limits);
    this.slider.value = this.through[this.normal];
    this.caption.textContent = field.axes[this.normal].describe(this.through[this.normal]);
    this.slider.setAttribute("aria-valuetext", this.caption.textContent);
    this.panel.mark(...this.sides.map((side) => field.axes[side].centres[this.through[side]]));
  }
}

/**
 * The cell through which a volume's slices go. It is the one given, unless a slice would then be empty, as for a species
 * on one side of the box. Then it is the nearest cell that has a value.
 */
function cellToSlice(field, frame, wanted) {
  const values = field.values(frame);
  const isSeen = [false, false, false];
  let [nearest, least] = [wanted, Infinity];
  values.forEach((value, index) => {
    if (Number.isNaN(value) || isSeen.every(Boolean)) return;
    const cell = field.strides.map((stride, side) => Math.floor(index / stride) % field.axes[side].centres.length);
    const offsets = cell.map((number, side) => number - wanted[side]);
    offsets.forEach((offset, side) => (isSeen[side] ||= offset === 0));
    if (Math.hypot(...offsets) < least) [nearest, least] = [cell, Math.hypot(...offsets)];
  });
  return isSeen.every(Boolean) ? wanted : nearest;
}
