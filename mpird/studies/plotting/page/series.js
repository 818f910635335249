// The series: a chart of one column, or a table where there is no course in time to draw.

function showSeriesTable(columns, isSteady) {
  const table = Object.assign(document.createElement("table"), { id: "series-table" });
  const time = columns[0].times.at(-1) ?? null;
  if (!isSteady && time !== null) table.createCaption().textContent = `At t = ${format(time)}`;
  for (const { name, values } of columns) {
    const [row, value] = [table.insertRow(), values.at(-1) ?? null];
    row.append(Object.assign(document.createElement("th"), { scope: "row", textContent: name }));
    row.insertCell().textContent = value === null ? "no value" : format(value);
  }
  byId("series").replaceChildren(byId("series").querySelector("h2"), table);
  byId("series").hidden = false;
}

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
