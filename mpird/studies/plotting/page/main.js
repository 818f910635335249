// The controls, and what they show.

class Viewer {
  #pictures = [];
  #pointedAt = null;
  #through = [];
  #timer = null;
  /** The frame of the species, which stays as it is while a map is shown. */
  #frame = fields[0].times.length - 1;

  constructor() {
    for (const [label, isMap] of [["Species", false], ["Maps", true]]) {
      const group = Object.assign(document.createElement("optgroup"), { label });
      group.append(...fields.filter((field) => field.isMap === isMap).map((field) => new Option(field.name)));
      if (group.children.length) byId("field").append(group);
    }
    byId("time").max = this.#frame;
    byId("field").addEventListener("change", () => this.#showField());
    byId("scale").addEventListener("change", () => this.#draw());
    byId("time").addEventListener("input", () => this.#stopAt(byId("time").valueAsNumber));
    byId("play").addEventListener("click", () => this.#setPlaying(!this.#timer));
    byId("pictures").addEventListener("keydown", (event) => {
      if (event.key !== " " || byId("clock").hidden) return;
      event.preventDefault();
      this.#setPlaying(!this.#timer);
    });
    Object.assign(byId("colours"), { width: SHADES.length, height: 1 });
    paint(byId("colours"), [0, SHADES.length - 1], (column) => column);
    const showTime = (time) => {
      const times = Axis.ofTimes(fields[0].times);
      this.#stopAt(times.cellAt(times.share(time)));
    };
    const hasHistory = !description.isSteady && description.series.some((column) => column.times.length > 1);
    this.series = hasHistory ? new SeriesChart(description.series, showTime) : null;
    if (!hasHistory && description.series.length) showSeriesTable(description.series, description.isSteady);
    this.#showField();
  }

  get frame() {
    return this.field.isMap ? 0 : this.#frame;
  }

  #showField() {
    const before = this.field;
    const field = (this.field = fields[byId("field").selectedIndex]);
    // Species have the same cells as each other, and so have maps.
    if (before?.isMap !== field.isMap) {
      this.#through = field.axes.map((axis) => axis.centres.length >> 1);
      this.#pointedAt = null;
      this.#pictures = this.#makePictures();
      for (const picture of this.#pictures) picture.panel.onPoint = () => this.#read(picture);
      byId("pictures").replaceChildren(...this.#pictures.map((picture) => this.#wrapped(picture.element)));
    }
    // A surface is first seen whole, from outside, and a volume is cut through its middle.
    if (before?.isMap !== field.isMap || before.isSurface !== field.isSurface) {
      const counts = field.axes.map((axis) => axis.centres.length);
      Object.assign(this.#through, counts.map((count) => (field.isSurface ? count - 1 : count >> 1)));
    }
    const isSliced = field.axes.length === 3 && !field.isSurface;
    if (isSliced) Object.assign(this.#through, cellToSlice(field, this.frame, this.#through));
    const hasFrames = field.times.length > 1;
    byId("clock").hidden = byId("scaling").hidden = !hasFrames;
    byId("legend").hidden = !byId("pictures").querySelector("canvas");
    byId("help").textContent = [
      field.isMap ? "A map’s values are times." : "",
      field.isGathered ? "This field is thin, so each block of cells shows one of those that have a value." : "",
      "In a picture, the arrow keys move by one cell, or by ten with Shift.",
      hasFrames ? "Space plays and pauses." : "",
      isSliced ? "A click or Enter brings the other slices to a point." : "",
      field.axes.length === 3 && field.isSurface ? "This surface is seen from outside. A slider cuts it open." : "",
    ].join(" ");
    if (!hasFrames) this.#setPlaying(false);
    this.#draw();
  }

  /** A block of its own lets a panel take the width of its column, and lie in the middle of it. */
  #wrapped(element) {
    const block = document.createElement("div");
    block.append(element);
    return block;
  }

  #makePictures() {
    const field = this.field;
    if (field.axes.length === 3) return [2, 1, 0].map((normal) => new Slice(field, normal, this.#through, () => this.#draw()));
    if (field.axes.length === 2) return [new Plane(field, [0, 1], this.#through)];
    if (field.times.length === 1 || !field.isTimed) return [new Profile(true)];
    return [new Profile(false), new SpaceTime(field, (frame) => this.#stopAt(frame))];
  }

  #draw() {
    const { field, frame } = this;
    const limits = byId("scale").value === "frame" ? field.limits[frame] : field.overallLimits;
    for (const picture of this.#pictures) picture.draw(field, frame, limits);
    byId("lowest").textContent = limits ? format(limits[0]) : "no values";
    byId("highest").textContent = limits ? format(limits[1]) : "";
    if (!field.isMap) {
      byId("time").value = frame;
      byId("now").textContent = field.isTimed ? `t = ${format(field.times[frame])}` : `frame ${frame + 1}`;
      byId("time").setAttribute("aria-valuetext", byId("now").textContent);
    }
    this.series?.markTime(field.isTimed ? field.times[frame] : null);
    this.#read(this.#pointedAt);
  }

  #read(picture) {
    if (this.#pointedAt && this.#pointedAt !== picture) {
      this.#pointedAt.panel.cursor = null;
      this.#pointedAt.panel.showCursor();
    }
    this.#pointedAt = picture;
    if (!picture) {
      byId("readout").textContent = "";
      return;
    }
    const [frame, cell] = picture.pointed(this.frame);
    picture.panel.showCursor(this.field.values(frame)[this.field.indexOf(cell)]);
    byId("readout").textContent = this.field.describe(frame, cell);
  }

  #stopAt(frame) {
    this.#setPlaying(false);
    this.#frame = frame;
    this.#draw();
  }

  #setPlaying(isPlaying) {
    const advance = () => {
      this.#frame = (this.#frame + 1) % this.field.times.length;
      this.#draw();
    };
    clearInterval(this.#timer);
    this.#timer = isPlaying ? setInterval(advance, 1000 / description.framesPerSecond) : null;
    byId("play").textContent = isPlaying ? "Pause" : "Play";
    // A screen reader would otherwise read out every frame.
    byId("readout").setAttribute("aria-live", isPlaying ? "off" : "polite");
  }
}

function showDescription() {
  const { name, status, error, warnings, config, thinning, isSteady, stride, latticeShape } = description;
  const first = fields[0];
  const last = first.times.at(-1);
  const states = { running: "unfinished", stopped: "stopped early" };
  const shown = first.axes.map((axis) => axis.centres.length).join(" × ");
  const cells = `${shown} cell${first.values(0).length > 1 ? "s" : ""}`;
  document.title = byId("name").textContent = name;
  byId("facts").textContent = [
    stride > 1 ? `${latticeShape.join(" × ")} cells, with frames stored at a stride of ${stride}` : cells,
    stride > 1 ? `${cells} shown` : "",
    ...Object.entries(first.cuts).map(([axis, position]) => `cut at ${axis} = ${format(position)}`),
    isSteady ? "a steady state" : "",
    first.isTimed && first.times.length > 1 ? `${first.times.length} frames to t = ${format(last)}` : "",
    first.isTimed && first.times.length === 1 ? `t = ${format(last)}` : "",
    states[status] ?? status,
  ].filter(Boolean).join(" · ");
  byId("thinning").textContent = thinning;
  byId("config").textContent = config;
  const troubles = [...(error ? [`The run failed: ${error}`] : []), ...warnings];
  byId("warnings").append(...troubles.map((text) => Object.assign(document.createElement("li"), { textContent: text })));
  byId("trouble").hidden = !troubles.length;
}

showDescription();
new Viewer();
