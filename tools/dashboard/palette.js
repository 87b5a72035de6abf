// The colour scale of the maps.

export const NEUTRAL = "#8793a8";

// The same stops as `.key-scale`.
const STOPS = [[11, 14, 21], [22, 32, 66], [37, 78, 140], [42, 160, 176], [150, 226, 150], [255, 248, 190]];

const PALETTE = new Uint32Array(
  Uint8ClampedArray.from({ length: 1024 }, (_, index) => {
    const [place, channel] = [((index >> 2) / 256) * (STOPS.length - 1), index & 3];
    const [below, above] = STOPS.slice(Math.floor(place));
    return channel === 3 ? 255 : below[channel] + (above[channel] - below[channel]) * (place % 1);
  }).buffer,
);

// Fills the canvas `sheet` from `levelAt(x, y)`, a byte.
export function paint(sheet, width, height, levelAt) {
  const image = new ImageData(width, height);
  const pixels = new Uint32Array(image.data.buffer);
  for (let y = 0, pixel = 0; y < height; y++) {
    for (let x = 0; x < width; x++) pixels[pixel++] = PALETTE[levelAt(x, y)];
  }
  if (sheet.width !== width || sheet.height !== height) [sheet.width, sheet.height] = [width, height];
  sheet.getContext("2d").putImageData(image, 0, 0);
}
