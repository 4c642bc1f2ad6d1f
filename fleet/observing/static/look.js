// The quick look. It draws with the report's plotting.js.
"use strict";

const byId = (id) => document.getElementById(id);
const look = JSON.parse(byId("numbers").textContent);
const cellsOf = look.layout;
const pixels = look.resonators.map((each, index) => ({
  ...each,
  x: cellsOf.x0 + cellsOf.dx * cellsOf.column[index],
  y: cellsOf.y0 + cellsOf.row[index],
  index,
}));

const PICKED = ["#0072b2", "#d55e00", "#009e73", "#cc79a7"];
const WARM_TO_COOL = ["#b2182b", "#ef8a62", "#fddbc7", "#f7f7f7", "#d1e5f0", "#67a9cf", "#2166ac"];
const IMAGES = {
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

const sum = (values) => values.reduce((total, value) => total + value, 0);
const most = (values) => values.reduce((high, value) => Math.max(high, value), 0);
const count = (value) => value.toLocaleString("en");
const added = (name) => pixels[0][name].map((_, bin) => sum(pixels.map((p) => p[name][bin])));
const wholeArray = {
  id: "The whole array",
  photons: sum(pixels.map((p) => p.photons)),
  kept: sum(pixels.map((p) => p.kept)),
  remarks: [],
  ...Object.fromEntries(["spectrum", "all_times", "kept_times"].map((name) => [name, added(name)])),
};
let chosen = [];

function cells(value) {
  const width = most(cellsOf.column) + 1;
  const grid = Array.from({ length: most(cellsOf.row) + 1 }, () => new Array(width).fill(null));
  for (const pixel of pixels) grid[cellsOf.row[pixel.index]][cellsOf.column[pixel.index]] = value(pixel);
  return grid;
}

function summary(p) {
  const share = p.photons ? ` (${((100 * p.kept) / p.photons).toFixed(1)}%)` : "";
  const counts = p.state && p.state !== "observed" ? [] : [`${count(p.kept)} of ${count(p.photons)} kept${share}`];
  return [...counts, ...p.remarks];
}

function drawImage(side) {
  const image = IMAGES[byId(`${side}-choice`).value];
  const common = { type: "heatmap", x0: cellsOf.x0, dx: cellsOf.dx, y0: cellsOf.y0, dy: 1, hoverongaps: false };
  const backdrop = {
    ...common,
    z: cells(() => 0),
    colorscale: [0, 1].map((end) => [end, colour("absent")]),
    showscale: false,
    text: cells((p) => [`<b>${plain(p.id)}</b>`, ...summary(p).map(plain)].join("<br>")),
    hoverinfo: "text",
  };
  const values = {
    ...common,
    z: cells((p) => (p.state === "observed" ? image.value(p) : null)),
    colorscale: image.colorscale ?? "Viridis",
    colorbar: { title: barTitle(`${image.label} (${image.unit})`), thickness: 12, outlinewidth: 0 },
    hoverinfo: "skip",
  };
  const bands = {
    tickvals: cellsOf.bands.map((band) => cellsOf.y0 + band.first_row + (band.rows - 1) / 2),
    ticktext: cellsOf.bands.map((band) => plain(band.label)),
  };
  const bare = { showgrid: false, showline: false, constrain: "domain" };
  byId(`${side}-title`).textContent = image.label;
  const box = plot(side, [backdrop, values], {
    xaxis: axis(cellsOf.x_title, bare),
    yaxis: axis(cellsOf.y_title, { ...bare, ...(cellsOf.square ? { scaleanchor: "x" } : bands) }),
    margin: { l: 48, r: 12, t: 16, b: 44 },
    shapes: chosen.flatMap(ring),
    uirevision: "kept",
  });
  box.on("plotly_click", ({ points: [{ x, y }], event }) => {
    const pixel = pixels.find((p) => Math.abs(p.x - x) < cellsOf.dx / 2 && p.y === Math.round(y));
    const others = event.shiftKey ? chosen.filter((p) => p !== pixel) : [];
    if (pixel) choose([...others, pixel].slice(-PICKED.length));
  });
}

function ring(pixel, n) {
  const place = { xsizemode: "pixel", ysizemode: "pixel", xanchor: pixel.x, yanchor: pixel.y };
  const circle = { type: "circle", ...place, x0: -8, x1: 8, y0: -8, y1: 8 };
  return [
    { ...circle, line: { color: "white", width: 6 } },
    { ...circle, line: { color: PICKED[n], width: 3 } },
  ];
}

// Counts for each unit of x, in no more bins than the square root of the photons allows.
function density(counts, [low, high], photons) {
  while (counts.length > Math.max(16, Math.sqrt(photons)))
    counts = counts.filter((_, bin) => bin % 2).map((value, bin) => value + counts[2 * bin]);
  const width = (high - low) / counts.length;
  return {
    x: [...counts, 0].map((_, bin) => low + bin * width),
    y: [...counts, counts.at(-1)].map((value) => value / width),
    mode: "lines",
    hoverinfo: "x+y",
  };
}

function drawCurves() {
  const shown = chosen.length ? chosen : [wholeArray];
  const line = (n, more = {}) => ({ color: PICKED[n], shape: "hv", width: 2, ...more });
  const fromZero = { rangemode: "tozero" };
  plot(
    "spectrum",
    shown.map((p, n) => ({ ...density(p.spectrum, look.range_ev, p.kept), line: line(n) })),
    { xaxis: axis("Energy (eV)"), yaxis: axis("Photons kept (per eV)", fromZero), showlegend: false },
  );
  const timed = look.range_s[1] > look.range_s[0];
  const curves = shown.flatMap((p, n) =>
    [
      { counts: p.kept_times, name: "Kept", line: line(n) },
      { counts: p.all_times, name: "With those flagged", line: line(n, { dash: "dot", width: 1 }) },
    ].map(({ counts, ...style }) => ({ ...density(counts, look.range_s, p.kept), ...style, showlegend: !n })),
  );
  plot("curve", timed ? curves : [], {
    xaxis: axis(timed ? "Time (s)" : "These records have no time stamps."),
    yaxis: axis("Photons (per s)", fromZero),
  });
  byId("chosen").replaceChildren(
    ...shown.map((p, n) => {
      const entry = document.createElement("span");
      const name = Object.assign(document.createElement("b"), { textContent: p.id });
      name.style.color = PICKED[n];
      entry.append(name, ` ${summary(p).join("; ")}`);
      return entry;
    }),
  );
}

function choose(some) {
  chosen = some;
  byId("whole").disabled = !some.length;
  ["left", "right"].forEach(drawImage);
  drawCurves();
}

for (const [side, first] of [["left", "kept"], ["right", "energy"]]) {
  const select = byId(`${side}-choice`);
  select.append(...Object.entries(IMAGES).map(([key, { label }]) => new Option(label, key)));
  select.value = first;
  select.onchange = () => drawImage(side);
}
byId("whole").onclick = () => choose([]);
byId("name").onchange = ({ target }) => {
  const named = pixels.filter((p) => p.id === target.value.trim());
  target.setCustomValidity(named.length || !target.value ? "" : "No resonator has this ID.");
  if (target.reportValidity()) choose(named);
};
choose([]);
document.body.dataset.ready = "";
