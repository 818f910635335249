// The run that this page holds. writing.py says how it is laid out.

const byId = (id) => document.getElementById(id);
const fromTemplate = (id) => byId(id).content.firstElementChild.cloneNode(true);
const description = JSON.parse(byId("description").textContent);

/** A species or a map. A frame is decoded when it is first needed. */
class Field {
  #frames = new Map();

  constructor(own, group) {
    Object.assign(this, own);
    this.isMap = group.isMaps;
    this.times = group.times;
    this.cuts = group.cuts;
    this.axes = group.axes.map((axis) => Axis.ofCells(axis.name, axis.centres));
    this.overallLimits = limitsOf(this.limits.flat());
    /** How far apart the neighbours along each axis lie among a frame's values. */
    this.strides = this.axes.map((_, n) => this.axes.slice(0, n).reduce((cells, axis) => cells * axis.centres.length, 1));
  }

  values(frame) {
    if (!this.#frames.has(frame)) {
      const bytes = atob(byId(`values-${this.number}-${frame}`).textContent);
      const width = description.valueBytes;
      const double = new DataView(new ArrayBuffer(8));
      const values = new Float64Array(bytes.length / width);
      for (let cell = 0; cell < values.length; cell++) {
        for (let byte = 0; byte < width; byte++) double.setUint8(byte, bytes.charCodeAt(cell * width + byte));
        values[cell] = double.getFloat64(0);
      }
      this.#frames.set(frame, values);
    }
    return this.#frames.get(frame);
  }

  /** Where a cell, given by its number along each axis, lies among a frame's values. */
  indexOf(cell) {
    return cell.reduce((index, number, axis) => index + number * this.strides[axis], 0);
  }

  cellAt(index) {
    return this.strides.map((stride, side) => Math.floor(index / stride) % this.axes[side].centres.length);
  }

  /** Whether its frames have times that mean something. */
  get isTimed() {
    return !this.isMap && !description.isSteady && this.times.every(Number.isFinite);
  }

  /** A cell's value and place, in words. A gathered value may be that of a cell close by. */
  describe(frame, cell) {
    const value = this.values(frame)[this.indexOf(cell)];
    const place = [
      ...this.axes.map((axis, n) => axis.describe(cell[n], this.isGathered ? "≈" : "=")),
      ...Object.entries(this.cuts)
        .filter(([name]) => !this.axes.some((axis) => axis.name === name))
        .map(([name, position]) => `${name} = ${format(position)}`),
      ...(this.isTimed ? [`t = ${format(this.times[frame])}`] : []),
    ];
    return `${this.name} ${Number.isNaN(value) ? "has no value" : `= ${format(value)}`} at ${place.join(", ")}`;
  }
}

const fields = description.groups.flatMap((group) => group.fields.map((own) => new Field(own, group)));
