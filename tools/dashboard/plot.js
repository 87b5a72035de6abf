// A canvas with axes, and the arrays that the server packs.

const FONT = "10px system-ui, sans-serif";
const [PANEL, FIELD, GRID, LABEL] = ["#151a24", "#0b0e15", "#1f2633", "#8793a8"];

export function bytes(text) {
  const raw = atob(text);
  const values = new Uint8Array(raw.length);
  for (let index = 0; index < raw.length; index++) values[index] = raw.charCodeAt(index);
  return values;
}

export function rows(text, width) {
  const values = new Float32Array(bytes(text).buffer);
  return Array.from({ length: values.length / width }, (_, row) =>
    values.subarray(row * width, (row + 1) * width));
}

// Round values between `low` and `high`, `most` of them at the most.
export function ticks([low, high], most, leastStep = 0, factors = [1, 2, 5, 10]) {
  const rough = Math.max((high - low) / Math.max(most, 1), leastStep);
  const decade = 10 ** Math.floor(Math.log10(rough));
  const step = decade * factors.find((factor) => factor * decade >= rough * 0.999);
  const first = Math.ceil(low / step);
  const count = Math.min(Math.floor(high / step + 1e-9) - first + 1, 50);
  return Array.from({ length: count }, (_, index) => Number(((first + index) * step).toPrecision(12)));
}

export const degrees = (angle) => `${angle}°`;

export class Plot {
  // `x` and `y` are the ranges of the data. The margins hold the labels.
  constructor(canvas, x, y, { left = 26, right = 4, top = 4, bottom = 15 } = {}) {
    const [width, height, ratio] = [canvas.clientWidth, canvas.clientHeight, window.devicePixelRatio];
    const size = [Math.round(width * ratio), Math.round(height * ratio)];
    if (canvas.width !== size[0] || canvas.height !== size[1]) [canvas.width, canvas.height] = size;
    this.pen = canvas.getContext("2d", { alpha: false });
    this.pen.setTransform(ratio, 0, 0, ratio, 0, 0);
    Object.assign(this, { left, top, right: width - right, bottom: height - bottom, xRange: x, yRange: y });
    [this.width, this.height] = [this.right - left, this.bottom - top];
    this.fill(PANEL, 0, 0, width + 1, height + 1);
    this.fill(FIELD, left, top, this.width, this.height);
    this.pen.font = FONT;
  }

  x(value) {
    return this.left + (this.width * (value - this.xRange[0])) / (this.xRange[1] - this.xRange[0]);
  }

  y(value) {
    return this.bottom - (this.height * (value - this.yRange[0])) / (this.yRange[1] - this.yRange[0]);
  }

  fill(colour, ...rectangle) {
    this.pen.fillStyle = colour;
    this.pen.fillRect(...rectangle);
  }

  text(text, x, y, align = "center", colour = LABEL) {
    Object.assign(this.pen, { fillStyle: colour, textAlign: align, textBaseline: "middle" });
    this.pen.fillText(text, x, y);
  }

  xAxis(label = String, { spacing = 60, leastStep = 0 } = {}) {
    const factors = label === degrees ? [1, 2, 3, 4, 5, 10] : undefined;
    for (const value of ticks(this.xRange, this.width / spacing, leastStep, factors)) {
      const x = Math.round(this.x(value));
      const half = this.pen.measureText(label(value)).width / 2;
      this.fill(GRID, x, this.top, 1, this.height);
      this.text(label(value), Math.min(x, this.right + 3 - half), this.bottom + 9);
    }
  }

  yAxis(label = String, { spacing = 28, leastStep = 0 } = {}) {
    for (const value of ticks(this.yRange, this.height / spacing, leastStep)) {
      const y = Math.round(this.y(value));
      this.fill(GRID, this.left, y, this.width, 1);
      this.text(label(value), this.left - 4, Math.max(y, 5), "right");
    }
  }

  // Runs `draw` with whatever leaves the axes cut off.
  within(draw) {
    this.pen.save();
    this.pen.beginPath();
    this.pen.rect(this.left, this.top, this.width, this.height);
    this.pen.clip();
    draw(this.pen);
    this.pen.restore();
  }

  // Lines of one pixel take a far faster way through the rasterizer than wider ones.
  line(points, colour, width = 1) {
    Object.assign(this.pen, { strokeStyle: colour, lineWidth: width, lineJoin: "bevel" });
    this.pen.beginPath();
    for (const [x, y] of points) this.pen.lineTo(this.x(x), this.y(y));
    this.pen.stroke();
  }
}
