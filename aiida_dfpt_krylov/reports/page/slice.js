// A plane through the density response, in a scale from blue over white to red.

const NEGATIVE = [33, 102, 172];
const POSITIVE = [178, 24, 43];

function sliceImage({ shape: [columns, rows], values }) {
  const bytes = Int8Array.from(atob(values), (letter) => letter.charCodeAt(0));
  const canvas = html("canvas", { width: columns, height: rows });
  const image = new ImageData(columns, rows);
  bytes.forEach((value, index) => {
    const colour = (value < 0 ? NEGATIVE : POSITIVE).map((end) => 255 + ((end - 255) * Math.abs(value)) / 127);
    image.data.set([...colour, 255], 4 * ((index % rows) * columns + Math.floor(index / rows)));
  });
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas.toDataURL();
}

function sliceFigure(slice) {
  const [[length], [shear, height]] = slice.edges;
  const [columns, rows] = slice.shape;
  const image = sliceImage(slice);
  const extent = length + Math.abs(shear);
  const draw = (width) => {
    const scale = Math.min((width - 20) / extent, (CHART_HEIGHT - 20) / height);
    const origin = [(width - scale * extent) / 2 - scale * Math.min(shear, 0), 10 + scale * height];
    const place = (a, b) => [origin[0] + scale * (a * length + b * shear), origin[1] - scale * b * height];
    const matrix = [scale * length, 0, scale * shear, -scale * height, ...origin];
    // A grid point is the centre of its pixel.
    const atom = ([symbol, a, b]) => {
      const [cx, cy] = place((a + 0.5 / columns) % 1, (b + 0.5 / rows) % 1);
      return [svg("circle", { class: "atom", cx, cy, r: 3 }), svg("text", { class: "symbol", x: cx + 5, y: cy - 5 }, symbol)];
    };
    const corners = [place(0, 0), place(1, 0), place(1, 1), place(0, 1)];
    return svg(
      "svg",
      { height: scale * height + 20, role: "img", "aria-label": "Density response" },
      svg("image", { href: image, width: 1, height: 1, preserveAspectRatio: "none", transform: `matrix(${matrix})` }),
      svg("polygon", { class: "frame", points: corners.join(" ") }),
      slice.atoms.map(atom),
    );
  };
  const peak = formatNumber(slice.peak, 2);
  const gradient = `background: linear-gradient(to right, rgb(${NEGATIVE}), #fff, rgb(${POSITIVE}))`;
  const below = [
    html("p", { class: "colourbar" }, `−${peak}`, html("i", { style: gradient }), `${peak} e/bohr³`),
    html("p", {}, `The plane ${slice.plane}, centred on the largest value; ${slice.axes[0]} runs to the right.`),
  ];
  return figure("Density response", draw, { wide: extent > 2.5 * height, below });
}
