// The chart of one column of the series.

class SeriesChart {
  #time = null;

  /** Choosing a point calls `showTime` with its time. */
  constructor(columns, showTime) {
    this.columns = columns;
    this.panel = new Panel("The series", 5, fromTemplate("curve"));
    this.panel.onPoint = () => this.#read();
    this.panel.onChoose = () => showTime(this.column.times[this.panel.cursor[0]]);
    byId("chart").append(this.panel.element);
    byId("column").append(...columns.map((column) => new Option(column.name)));
    byId("column").addEventListener("change", () => this.#draw());
    byId("series").hidden = false;
    this.#draw();
  }

  get column() {
    return this.columns[byId("column").selectedIndex];
  }

  markTime(time) {
    this.#time = time;
    this.panel.mark(time);
  }

  #draw() {
    const { name, times, values } = this.column;
    this.panel.setAxes(Axis.ofTimes(times.map((time) => time ?? 0)), Axis.ofValues(name, limitsOf(values)));
    this.panel.mark(this.#time);
    trace(this.panel, values);
    if (this.panel.cursor) this.#read();
  }

  #read() {
    const row = this.panel.cursor[0];
    const [time, value] = [this.column.times[row], this.column.values[row]];
    const when = time === null ? "" : ` at t = ${format(time)}`;
    this.panel.showCursor(value ?? NaN);
    byId("series-readout").textContent = `${this.column.name} ${value === null ? "has no value" : `= ${format(value)}`}${when}`;
  }
}
