// Images on a canvas, and curves in SVG.

// Each is lighter than the last, so that the scale reads in grey and with any colour blindness.
const STOPS = [
  [38, 16, 84],
  [52, 74, 148],
  [32, 136, 150],
  [92, 192, 112],
  [250, 234, 70],
];
const SHADES = Array.from({ length: 256 }, (_, shade) => {
  const place = (shade / 255) * (STOPS.length - 1);
  const stop = Math.min(Math.floor(place), STOPS.length - 2);
  return [...STOPS[stop].map((part, n) => part + (place - stop) * (STOPS[stop + 1][n] - part)), 255];
});

/** Fill a canvas with `valueAt(column, row)`, with row 0 at the bottom. Where there is no value, it stays clear. */
function paint(canvas, limits, valueAt) {
  const [low, high] = limits ?? [0, 1];
  const image = new ImageData(canvas.width, canvas.height);
  for (let row = 0; row < canvas.height; row++) {
    for (let column = 0; column < canvas.width; column++) {
      const value = valueAt(column, row);
      if (Number.isNaN(value)) continue;
      const shade = high > low ? clamp(Math.round((255 * (value - low)) / (high - low)), 0, 255) : 128;
      image.data.set(SHADES[shade], 4 * ((canvas.height - 1 - row) * canvas.width + column));
    }
  }
  canvas.getContext("2d").putImageData(image, 0, 0);
}

function newCanvas(width, height) {
  return Object.assign(document.createElement("canvas"), { width, height });
}

/** A line through the values at the centres of a panel's first axis. One that has no neighbour gets a dot. */
function trace(panel, values) {
  const [across, up] = panel.axes;
  const isThere = (cell) => Number.isFinite(values[cell]);
  let [line, dots] = ["", ""];
  across.centres.forEach((position, cell) => {
    if (!isThere(cell)) return;
    const point = `${(1000 * across.share(position)).toFixed(2)} ${(1000 - 1000 * up.share(values[cell])).toFixed(2)}`;
    if (isThere(cell - 1) || isThere(cell + 1)) line += `${isThere(cell - 1) ? "L" : "M"}${point}`;
    else dots += `M${point}h0.001`;
  });
  panel.drawing.querySelector(".line").setAttribute("d", line);
  panel.drawing.querySelector(".dots").setAttribute("d", dots);
}
