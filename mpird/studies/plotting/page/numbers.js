// Numbers as text, and the axes that place them.

/** With at most so many digits, and no trailing zeros. */
function format(value, digits = 7) {
  const rounded = Number(value.toPrecision(digits));
  const size = Math.abs(rounded);
  return size !== 0 && (size < 1e-4 || size >= 1e7) ? rounded.toExponential() : String(rounded);
}

function clamp(value, low, high) {
  return Math.min(Math.max(value, low), high);
}

/** The lowest and the highest of some values that are numbers, or null if none is. */
function limitsOf(values) {
  const finite = values.filter(Number.isFinite);
  return finite.length ? [finite.reduce((a, b) => Math.min(a, b)), finite.reduce((a, b) => Math.max(a, b))] : null;
}

/** A stretch of a named quantity. `centres` are the rising positions at which it has values, if it has cells. */
class Axis {
  constructor(name, low, high, centres = []) {
    const margin = low < high ? 0 : Math.abs(low) / 2 || 0.5;
    Object.assign(this, { name, low: low - margin, high: high + margin, centres });
  }

  static ofCells(name, centres) {
    const half = centres.length > 1 ? (centres[1] - centres[0]) / 2 : 0;
    return new Axis(name, centres[0] - half, centres.at(-1) + half, centres);
  }

  static ofTimes(times) {
    return new Axis("t", times[0], times.at(-1), times);
  }

  /** With room above and below, so that a curve does not run along the frame. */
  static ofValues(name, limits) {
    const [low, high] = limits ?? [0, 1];
    // A conserved total differs only by rounding, which must not fill the chart.
    if (high - low < 1e-9 * Math.abs(high)) return new Axis(name, high, high);
    return new Axis(name, low - (high - low) / 25, high + (high - low) / 25);
  }

  get length() {
    return this.high - this.low;
  }

  /** From 0 at the low end to 1 at the high end. */
  share(position) {
    return (position - this.low) / this.length;
  }

  /** The cell whose centre is nearest to a share of the axis. */
  cellAt(share) {
    const position = this.low + share * this.length;
    let [first, last] = [0, this.centres.length - 1];
    while (first < last) {
      const middle = (first + last) >> 1;
      if (position < (this.centres[middle] + this.centres[middle + 1]) / 2) last = middle;
      else first = middle + 1;
    }
    return first;
  }

  describe(cell, relation = "=") {
    return `${this.name} ${relation} ${format(this.centres[cell])}`;
  }

  /** Round positions, of which there are at most about so many. */
  ticks(most) {
    const power = 10 ** Math.floor(Math.log10(this.length / most));
    const step = power * ([1, 2, 5].find((factor) => this.length / (power * factor) <= most) ?? 10);
    const first = Math.ceil(this.low / step - 1e-6);
    const count = Math.floor(this.high / step + 1e-6) - first + 1;
    return Array.from({ length: count <= most + 1 ? count : 0 }, (_, number) => (first + number) * step);
  }
}
