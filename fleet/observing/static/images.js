// The two images of the array, with the outline of each set.
"use strict";

const SIDES = ["left", "right"];
const cells = (value, empty) => cellGrid(look.layout, pixels, value, empty);

const WARM_TO_COOL = ["#b2182b", "#ef8a62", "#fddbc7", "#f7f7f7", "#d1e5f0", "#67a9cf", "#2166ac"];
const IMAGES = {
  ...(look.timed ? { rate: { label: "Weighted photons", unit: "per s", value: rateOf } } : {}),
  kept: { label: "Photons kept", unit: "count", value: (p) => p.kept },
  all: { label: "All photons", unit: "count", value: (p) => p.photons },
  energy: {
    label: "Mean energy",
    unit: "eV",
    value: (p) => p.mean_ev,
    colorscale: WARM_TO_COOL.map((step, n) => [n / (WARM_TO_COOL.length - 1), step]),
  },
  share: { label: "Share kept", unit: "%", value: (p) => (p.photons ? (100 * p.kept) / p.photons : null) },
};

// Why a pixel has no value: the first of these that applies. The marks tell them apart without colour.
const BLANKS = [
  { label: "no model", colour: colour("absent"), mark: "×", applies: (p) => !p.modelled },
  { label: "no usable file", colour: "#cc79a7", mark: "?", applies: (p) => p.state !== "observed" },
  { label: "no photons", colour: "#000000", mark: "0", applies: (p) => !p.photons },
  { label: "all flagged", colour: "#f0e442", mark: "!", applies: () => true },
];
const MOST_MARKED = 40; // columns or rows

const describe = (pixel) => [...(pixel.state === "observed" ? [summary([pixel])] : []), ...pixel.remarks];
const HOVER_TEXT = cells((pixel) => [`<b>${plain(pixel.id)}</b>`, ...describe(pixel).map(plain)].join("<br>"));

// The edges between a set's cells and the others.
function outline({ members, colour: color, dash }) {
  const { column, row, dx } = look.layout;
  const inside = new Set([...members].map(({ index }) => `${column[index]},${row[index]}`));
  const [x, y] = [[], []];
  for (const { index } of members) {
    const [middleX, middleY] = cellCentre(look.layout, index);
    for (const [right, up] of Object.values(ARROWS)) {
      if (inside.has(`${column[index] + right},${row[index] + up}`)) continue;
      x.push(middleX + (dx * (right - up)) / 2, middleX + (dx * (right + up)) / 2, null);
      y.push(middleY + (up - right) / 2, middleY + (up + right) / 2, null);
    }
  }
  const common = { x, y, mode: "lines", hoverinfo: "skip", showlegend: false };
  return [
    { ...common, line: { color: "white", width: 7 } },
    { ...common, line: { color, width: 3.5, dash: dash === "solid" ? dash : "6px,3px" } },
  ];
}

// Each image's cells are worked out once, which matters at every click on a large array.
const layers = new Map();

function layersOf(image) {
  if (layers.has(image)) return layers.get(image);
  const value = (pixel) => (pixel.state === "observed" ? image.value(pixel) : null);
  const blank = (pixel) => (value(pixel) === null ? BLANKS.findIndex((each) => each.applies(pixel)) : null);
  const present = new Set(pixels.map(blank));
  layers.set(image, {
    values: cells(value),
    blanks: cells((pixel) => blank(pixel) ?? 0),
    marks: cells((pixel) => BLANKS[blank(pixel)]?.mark ?? "", ""),
    key: BLANKS.filter((_, n) => present.has(n)),
  });
  return layers.get(image);
}

// Returns the chart's element. `zoom` holds the ranges of the axes that are zoomed.
function drawImage(side, zoom, cursor) {
  const { layout } = look;
  const image = IMAGES[byId(`${side}-choice`).value];
  const layer = layersOf(image);
  const [width, height] = [largest(layout.column) + 1, largest(layout.row) + 1];
  const common = { type: "heatmap", x0: layout.x0, dx: layout.dx, y0: layout.y0, dy: 1, hoverongaps: false };
  const blanks = {
    ...common,
    z: layer.blanks,
    zmin: -0.5,
    zmax: BLANKS.length - 0.5,
    colorscale: BLANKS.flatMap((each, n) => [n, n + 1].map((end) => [end / BLANKS.length, each.colour])),
    showscale: false,
    hovertext: HOVER_TEXT,
    hoverinfo: "text",
    ...(Math.max(width, height) <= MOST_MARKED ? { text: layer.marks, texttemplate: "%{text}" } : {}),
  };
  const values = {
    ...common,
    z: layer.values,
    colorscale: image.colorscale ?? "Viridis",
    colorbar: colourBar(`${image.label} (${image.unit})`),
    hoverinfo: "skip",
  };
  const bands = {
    tickvals: layout.bands.map((band) => layout.y0 + band.first_row + (band.rows - 1) / 2),
    ticktext: layout.bands.map((band) => plain(band.label)),
  };
  const span = (first, step, cells) => [first - step / 2, first + step * (cells - 0.5)];
  const bare = { showgrid: false, showline: false, constrain: "domain" };
  byId(`${side}-title`).textContent = image.label;
  byId(`${side}-key`).replaceChildren(...layer.key.map(blankKey));
  return plot(
    side,
    [blanks, values, ...SETS.flatMap(outline)],
    {
      xaxis: axis(layout.x_title, { ...bare, range: zoom.x?.slice() ?? span(layout.x0, layout.dx, width) }),
      yaxis: axis(layout.y_title, {
        ...bare,
        ...(layout.square ? { scaleanchor: "x" } : bands),
        range: zoom.y?.slice() ?? span(layout.y0, 1, height),
      }),
      margin: { l: 48, r: 12, t: 16, b: 44 },
      shapes: cursor === null ? [] : ring(layout, cursor),
      dragmode: byId("drag").value === "zoom" ? "zoom" : "select",
      selectdirection: "d",
      selections: [],
    },
    // Plotly would take quick clicks on two pixels for a double click.
    { doubleClick: false, doubleClickDelay: 1, modeBarButtons: [["toImage"]] },
  );
}

function blankKey({ label, colour: background, mark }) {
  const color = background === "#000000" ? "white" : "black";
  return element("span", {}, element("i", { style: `background: ${background}; color: ${color}` }, mark), label);
}
