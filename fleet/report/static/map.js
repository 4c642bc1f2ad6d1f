// The pixel map.
"use strict";

const DIVERGING = ["#b35806", "#f1a340", "#fee0b6", "#f7f7f7", "#d8daeb", "#998ec3", "#542788"];
const MOST_NAMED = 16; // columns or rows, beyond which no screen has room for each cell's ID
const NAME_PX = { least: 9, most: 12 };
const LETTER_WIDTH = 0.66; // of the font's size
const cellName = (row) => (row.id.length > 10 ? `…${row.id.slice(-9)}` : row.id);
const inPercent = (share) => (share === null ? null : 100 * share);

const COLOURINGS = {
  r: { label: "R", title: R_TITLE, value: (row) => row.r },
  gain: {
    label: "Gain over the filter",
    title: "Gain in R over the optimal filter (%)",
    value: (row) => inPercent(row.gain),
    signed: true,
  },
  scale_error: {
    label: "Scale error",
    title: "Standard error of the energy scale (%)",
    value: (row) => inPercent(row.scale_error),
    absent: "not known",
  },
  drift: {
    label: "Drift",
    title: "Shift of the energy scale at its last check (%)",
    value: (row) => inPercent(row.drift),
    absent: "not measured",
    signed: true,
  },
  r_change: {
    label: "Change in R",
    title: "Change in R in the last job (%)",
    value: (row) => inPercent(row.r_change),
    absent: "model not replaced",
    signed: true,
  },
  state: { label: "Outcome", value: (row) => STATES.indexOf(row.state) },
};

const flat = (name) => [0, 1].map((end) => [end, colour(name)]);
const mapLayout = () => report.layouts[byId("layout").value];

// The ends are set by the whole array, so that a filter does not change what a colour means.
function mapScale(colouring) {
  if (colouring === COLOURINGS.state) {
    const steps = STATES.flatMap((state, n) => [n, n + 1].map((end) => [end / STATES.length, colour(state)]));
    const colorbar = colourBar("", { tickvals: STATES.map((_, n) => n), ticktext: STATES, len: 0.35 });
    return { colorscale: steps, zmin: -0.5, zmax: STATES.length - 0.5, colorbar };
  }
  const values = sortedKnown(rows.map(colouring.value));
  if (!values.length) return { showscale: false };
  const colorbar = colourBar(colouring.title);
  if (!colouring.signed)
    return { colorscale: "Viridis", zmin: quantile(values, 0.01), zmax: quantile(values, 0.99), colorbar };
  // The few that moved are the point of such a map, so they set its scale.
  const reach = Math.max(-quantile(values, 0.001), quantile(values, 0.999), 1);
  const colorscale = DIVERGING.map((step, n) => [n / (DIVERGING.length - 1), step]);
  return { colorscale, zmin: -reach, zmax: reach, colorbar };
}

function drawMap() {
  const layout = mapLayout();
  if (!layout) return plotNothing("map", "This cooldown has no resonators yet.");
  const colouring = COLOURINGS[byId("colour").value];
  const height = largest(layout.row) + 1;
  const side = Math.max(largest(layout.column) + 1, height);
  const gap = side > 60 ? 0 : 2;
  const names = () => cellGrid(layout, view.matching, (row) => plain(cellName(row)), "");
  const common = {
    type: "heatmap",
    x0: layout.x0,
    dx: layout.dx,
    y0: layout.y0,
    dy: 1,
    xgap: gap,
    ygap: gap,
  };
  const backdrop = (members, name) => ({
    ...common,
    z: cellGrid(layout, members, () => 0),
    colorscale: flat(name),
    showscale: false,
    hoverinfo: "skip",
  });
  const describe = (row) => {
    const more = colouring.title?.endsWith("(%)") ? [`${colouring.label}: ${write.r(colouring.value(row))}%`] : [];
    return [
      `<b>${plain(row.id)}</b>`,
      outcomeOf(row),
      ...(row.r === null ? [] : [`R ${write.r(row.r)}`]),
      ...more,
    ].join("<br>");
  };
  const scale = mapScale(colouring);
  const traces = [
    {
      ...backdrop(rows, "grid"),
      hoverinfo: "text",
      hoverongaps: false,
      text: cellGrid(layout, rows, describe),
    },
    backdrop(view.matching, "absent"),
    {
      ...common,
      ...scale,
      z: cellGrid(layout, view.matching, colouring.value),
      ...(side <= MOST_NAMED ? { text: names(), texttemplate: "%{text}", textfont: { size: 12 } } : {}),
      hoverinfo: "skip",
    },
  ];
  const bare = { showgrid: false, showline: false, constrain: "domain" };
  const box = plot("map", traces, {
    xaxis: axis(layout.x_title, bare),
    yaxis: axis(layout.y_title, {
      ...bare,
      ...mapTicks(layout, height),
      scaleanchor: layout.square && "x",
    }),
    margin: { l: 48, r: 12, t: 24, b: 44 },
    shapes: selectionMark(),
    uirevision: layout.name,
  });
  box.on("plotly_click", ({ points: [{ x, y }] }) => {
    const row = rows[indexAt(layout, x, y)];
    if (row) openResonator(row, box);
  });
  box.removeAllListeners("plotly_afterplot");
  box.on("plotly_afterplot", fitNames);
  fitNames();
  byId("map-note").replaceChildren(
    "Choose a pixel to see its resonator. ",
    ...(colouring === COLOURINGS.state ? [] : [swatch("absent"), colouring.absent ?? "no model", " "]),
    ...(isFiltered() ? [filterNote()] : []),
  );
}

// The IDs shrink with their cells, and are hidden where they would be too small to read.
function fitNames() {
  const box = byId("map");
  const [low, high] = box.layout.xaxis.range;
  const cellPx = (box.querySelector(".nsewdrag").getBBox().width * mapLayout().dx) / (high - low);
  const letters = largest(view.matching.map((row) => cellName(row).length));
  const size = Math.min(NAME_PX.most, Math.floor((cellPx - 3) / (LETTER_WIDTH * letters)));
  box.style.setProperty("--name-size", `${size}px`);
  box.classList.toggle("nameless", size < NAME_PX.least);
}

function connectMap() {
  if (!mapLayout()) return;
  const moved = (index) => {
    if (index === view.cursor) return;
    const row = rows[(view.cursor = index)];
    byId("map-cursor").textContent = row ? `${row.id}: ${outcomeOf(row)}, R ${write.r(row.r)}` : "";
    Plotly.relayout("map", { shapes: selectionMark() });
  };
  walkByKeyboard(byId("map"), mapLayout, moved, (index) => openResonator(rows[index], byId("map")));
  whenWidthChanges(["map"], drawMap);
}

function filterNote() {
  const clear = element("button", { className: "link", onclick: () => setFilter() }, "Show all");
  return element(
    "strong",
    {},
    `Filtered to ${write.count(view.matching.length)} of ${write.count(rows.length)}. `,
    clear,
  );
}

function mapTicks(layout, height) {
  const ticks = layout.bands.map((band) => [
    layout.y0 + band.first_row + (band.rows - 1) / 2,
    plain(band.label),
  ]);
  if (layout.square) {
    const step = [1, 2, 5, 10, 20, 50, 100].find((each) => height / each <= 12) ?? 500;
    const placed = rows.filter(({ index }) => layout.row[index] >= (layout.bands[0]?.rows ?? 0));
    const lowest =
      layout.y0 + height - 1 - largest(placed.map(({ index }) => height - 1 - layout.row[index]));
    for (let y = Math.ceil(lowest / step) * step; y < layout.y0 + height; y += step)
      ticks.push([y, String(y)]);
  }
  return { tickvals: ticks.map(([y]) => y), ticktext: ticks.map(([, label]) => label) };
}

function selectionMark() {
  const index = view.selected?.index ?? view.cursor;
  return index === null ? [] : ring(mapLayout(), index);
}
