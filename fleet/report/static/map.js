// The pixel map.
"use strict";

const DIVERGING = ["#b35806", "#f1a340", "#fee0b6", "#f7f7f7", "#d8daeb", "#998ec3", "#542788"];
const MOST_NAMED = 10; // with no more columns or rows than this, each cell has room for its ID
const cellName = (row) => plain(row.id.length > 10 ? `…${row.id.slice(-9)}` : row.id);
const inPercent = (share) => (share === null ? null : 100 * share);

const COLOURINGS = {
  r: { label: "R", title: R_TITLE, value: (row) => view.line.r[row.index] },
  gain: {
    label: "Gain over the filter",
    title: "Gain in R over the optimal filter (%)",
    value: (row) => inPercent(gainOf(view.line.r[row.index], view.line.filter_r[row.index])),
    signed: true,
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
const largest = (values) => values.reduce((most, value) => Math.max(most, value), 0);
const mapLayout = () => report.layouts[byId("layout").value];

function mapGrid(layout, members, value, empty = null) {
  const width = largest(layout.column) + 1;
  const cells = Array.from({ length: largest(layout.row) + 1 }, () => new Array(width).fill(empty));
  for (const row of members) cells[layout.row[row.index]][layout.column[row.index]] = value(row);
  return cells;
}

// The ends are set by the whole array, so that a filter does not change what a colour means.
function mapScale(colouring) {
  if (colouring === COLOURINGS.state) {
    const steps = STATES.flatMap((state, n) => [n, n + 1].map((end) => [end / STATES.length, colour(state)]));
    const colorbar = { tickvals: STATES.map((_, n) => n), ticktext: STATES, len: 0.35 };
    return { colorscale: steps, zmin: -0.5, zmax: STATES.length - 0.5, colorbar };
  }
  const values = sortedKnown(rows.map(colouring.value));
  if (!values.length) return { showscale: false };
  const colorbar = { title: barTitle(colouring.title) };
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
  const owners = mapGrid(layout, rows, (row) => row);
  const gap = owners[0].length > 60 || owners.length > 60 ? 0 : 2;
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
    z: mapGrid(layout, members, () => 0),
    colorscale: flat(name),
    showscale: false,
    hoverinfo: "skip",
  });
  const describe = (row) => {
    const r = view.line.r[row.index];
    const more = colouring.signed ? [`${colouring.label}: ${write.r(colouring.value(row))}%`] : [];
    return [
      `<b>${plain(row.id)}</b>`,
      outcomeOf(row),
      ...(r === null ? [] : [`R ${write.r(r)}`]),
      ...more,
    ].join("<br>");
  };
  const scale = mapScale(colouring);
  const traces = [
    {
      ...backdrop(rows, "grid"),
      hoverinfo: "text",
      hoverongaps: false,
      text: mapGrid(layout, rows, describe),
    },
    backdrop(view.matching, "absent"),
    {
      ...common,
      ...scale,
      z: mapGrid(layout, view.matching, colouring.value),
      ...(Math.max(owners.length, owners[0].length) <= MOST_NAMED
        ? { text: mapGrid(layout, view.matching, cellName, ""), texttemplate: "%{text}", textfont: { size: 12 } }
        : {}),
      hoverinfo: "skip",
      colorbar: { thickness: 12, outlinewidth: 0, ...scale.colorbar },
    },
  ];
  const bare = { showgrid: false, showline: false, constrain: "domain" };
  const box = plot("map", traces, {
    xaxis: axis(layout.x_title, bare),
    yaxis: axis(layout.y_title, {
      ...bare,
      ...mapTicks(layout, owners.length),
      scaleanchor: layout.square && "x",
    }),
    margin: { l: 48, r: 12, t: 24, b: 44 },
    shapes: selectionMark(),
    uirevision: layout.name,
  });
  box.on("plotly_click", ({ points: [{ x, y }] }) => {
    const row = owners[Math.round(y - layout.y0)]?.[Math.round((x - layout.x0) / layout.dx)];
    if (row) showResonator(row);
  });
  byId("map-note").replaceChildren(
    "Click a pixel to see its resonator; drag to zoom. ",
    ...(colouring === COLOURINGS.state ? [] : [swatch("absent"), colouring.absent ?? "no model", " "]),
    ...(isFiltered() ? [filterNote()] : []),
  );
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
  const layout = mapLayout();
  if (!view.selected) return [];
  const xanchor = layout.x0 + layout.dx * layout.column[view.selected.index];
  const yanchor = layout.y0 + layout.row[view.selected.index];
  const ring = {
    type: "circle",
    xsizemode: "pixel",
    ysizemode: "pixel",
    xanchor,
    yanchor,
    x0: -8,
    x1: 8,
    y0: -8,
    y1: 8,
  };
  return [
    { ...ring, line: { color: "white", width: 5 } },
    { ...ring, line: { color: "black", width: 2 } },
  ];
}
