// The pictures of a field. Each has a `panel`, an `element` that holds it, and these methods:
//   draw(field, frame, limits)  shows a frame on a scale
//   pointed(frame)              gives the frame and the cell under its cursor

const CURVE_SHAPE = 1.5;
// A space-time picture has at least so many rows, as frames may be unevenly spaced.
const FEWEST_ROWS = 600;
// A surface's line is widened by a cell to each side for every so many cells across its picture.
const CELLS_A_WIDENING = 100;

/** The steps from a cell to those that may stand in for it, nearest first. */
function stepsToWiden(field, counts) {
  const reach = field.isSurface ? Math.floor(Math.max(...counts) / CELLS_A_WIDENING) : 0;
  const along = Array.from({ length: 2 * reach + 1 }, (_, n) => n - reach);
  const steps = along.flatMap((across) => (counts.length > 1 ? along : [0]).map((up) => [across, up]));
  return steps.sort((one, other) => Math.hypot(...one) - Math.hypot(...other));
}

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

/** For each cell of a 1D field, the one that is shown in its place. */
function widenedColumns(field, values) {
  const steps = stepsToWiden(field, [values.length]);
  const shown = (column) => steps.map(([step]) => column + step).find((near) => Number.isFinite(values[near]));
  return Array.from(values, (_, column) => shown(column) ?? column);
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
      this.columns = widenedColumns(field, rows[0]);
      paint(canvas, limits, (column, row) => rows[row][this.columns[column]]);
    }
    this.panel.mark(null, field.times[frame]);
  }

  pointed() {
    return [this.panel.cursor[1], [this.columns[this.panel.cursor[0]]]];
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

  /**
   * For each place in the picture of a surface, the index of the value that is seen there, or -1.
   * In 3D that is the first at or behind the slice, so the slider cuts the surface open.
   */
  #seenOf(field, values) {
    const { width, height } = this.panel.drawing;
    const [across, up] = this.sides.map((side) => field.strides[side]);
    const [depth, behind] = [this.through[this.normal] ?? 0, field.strides[this.normal] ?? 0];
    const corner = field.indexOf(this.cellOf([0, 0]));
    const first = new Int32Array(width * height).map((_, place) => {
      const index = corner + (place % width) * across + Math.floor(place / width) * up;
      for (let layer = 0; layer <= depth; layer++) {
        if (!Number.isNaN(values[index - layer * behind])) return index - layer * behind;
      }
      return -1;
    });
    const seen = first.slice();
    const shown = Array.from(first.keys()).filter((place) => first[place] >= 0);
    for (const [right, above] of stepsToWiden(field, [width, height])) {
      for (const place of shown) {
        const [column, row] = [(place % width) + right, Math.floor(place / width) + above];
        if (column >= 0 && column < width && seen[column + row * width] < 0) seen[column + row * width] = first[place];
      }
    }
    return seen;
  }

  draw(field, frame, limits) {
    const values = field.values(frame);
    [this.field, this.seen] = [field, field.isSurface ? this.#seenOf(field, values) : null];
    if (this.seen) {
      const canvas = this.panel.drawing;
      paint(canvas, limits, (column, row) => values[this.seen[column + row * canvas.width]] ?? NaN);
      return;
    }
    const corner = field.indexOf(this.cellOf([0, 0]));
    const [across, up] = this.sides.map((side) => field.strides[side]);
    paint(this.panel.drawing, limits, (column, row) => values[corner + column * across + row * up]);
  }

  pointed(frame) {
    const [column, row] = this.panel.cursor;
    const index = this.seen?.[column + row * this.panel.drawing.width] ?? -1;
    return [frame, index < 0 ? this.cellOf(this.panel.cursor) : this.field.cellAt(index)];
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
      if (this.field.isSurface) return;
      Object.assign(through, this.cellOf(this.panel.cursor));
      redraw();
    };
    this.element = document.createElement("div");
    this.element.append(control, this.panel.element);
  }

  draw(field, frame, limits) {
    super.draw(field, frame, limits);
    this.slider.value = this.through[this.normal];
    this.caption.textContent = field.axes[this.normal].describe(this.through[this.normal], field.isSurface ? "≤" : "=");
    this.slider.setAttribute("aria-valuetext", this.caption.textContent);
    this.panel.mark(...this.sides.map((side) => (field.isSurface ? null : field.axes[side].centres[this.through[side]])));
  }
}

/**
 * The cell through which a volume's slices go. It is the one given, unless a slice would then be empty, as for a species
 * in a corner of the box. Then it is the nearest cell that has a value.
 */
function cellToSlice(field, frame, wanted) {
  const values = field.values(frame);
  const isSeen = [false, false, false];
  let [nearest, least] = [wanted, Infinity];
  values.forEach((value, index) => {
    if (Number.isNaN(value) || isSeen.every(Boolean)) return;
    const cell = field.cellAt(index);
    const offsets = cell.map((number, side) => number - wanted[side]);
    offsets.forEach((offset, side) => (isSeen[side] ||= offset === 0));
    if (Math.hypot(...offsets) < least) [nearest, least] = [cell, Math.hypot(...offsets)];
  });
  return isSeen.every(Boolean) ? wanted : nearest;
}
