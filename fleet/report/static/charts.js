// Resolving power across the array, and yield.
"use strict";

const MOST_MARKERS = 2500; // beyond this, markers hide each other and draw slowly
const NO_MODELS = "No model to show.";

const scored = () => view.matching.filter((row) => row.r !== null);

function describeChoice(id, more = "") {
  const among = `${write.count(scored().length)} deployed models, ${view.line.label}. ${more}`;
  byId(`${id}-note`).replaceChildren(among, ...(isFiltered() ? [" ", filterNote()] : []));
}

// Bins that span all but the far outliers, which are counted in the end bins.
function binsFor(values, count) {
  const sorted = sortedKnown(values);
  const [q1, q3] = [quantile(sorted, 0.25), quantile(sorted, 0.75)];
  const low = Math.max(sorted[0], q1 - 6 * (q3 - q1));
  const size = (Math.min(sorted.at(-1), q3 + 6 * (q3 - q1)) - low) / count || Math.abs(low) / 100 || 1;
  return {
    centres: Array.from({ length: count }, (_, n) => low + (n + 0.5) * size),
    of: (value) => Math.max(0, Math.min(count - 1, Math.floor((value - low) / size))),
    size,
  };
}

function drawHistogram() {
  const members = scored();
  describeChoice("histogram");
  if (!members.length) return plotNothing("histogram", NO_MODELS);
  const [r, filterR] = ["r", "filter_r"].map((name) => members.map((row) => row[name]));
  const bins = binsFor(r.concat(filterR), Math.min(60, Math.ceil(4 + 1.5 * Math.sqrt(members.length))));
  const counts = (values) => {
    const found = bins.centres.map(() => 0);
    for (const value of values) if (value !== null) found[bins.of(value)]++;
    return found;
  };
  const edges = [bins.centres[0], ...bins.centres, bins.centres.at(-1) + bins.size].map(
    (x) => x - bins.size / 2,
  );
  const outline = {
    mode: "lines",
    line: { color: colour("ink"), width: 1.5, shape: "hv" },
    hoverinfo: "skip",
  };
  const traces = [
    {
      type: "bar",
      name: VENOM.name,
      x: bins.centres,
      y: counts(r),
      marker: { color: `${VENOM.colour}99` },
      xhoverformat: ".2f",
    },
    curve(FILTER, edges, [0, ...counts(filterR), 0], outline),
  ];
  plot("histogram", traces, { xaxis: axis(R_TITLE), yaxis: axis("Resonators (count)"), bargap: 0.04 });
}

function drawFrequency() {
  const members = scored().filter((row) => row.frequency_hz !== null);
  const dense = members.length > MOST_MARKERS;
  describeChoice("frequency", dense ? "Filter to a feedline to see single resonators." : "");
  if (!members.length) return plotNothing("frequency", "No model has a known tone frequency.");
  const x = members.map((row) => row.frequency_hz / 1e9);
  const y = members.map((row) => row.r);
  const markers = curve(VENOM, x, y, {
    mode: "markers",
    marker: { color: VENOM.colour, size: members.length > 300 ? 4 : 8, opacity: 0.7 },
    text: members.map((row) => plain(row.id)),
    hovertemplate: "<b>%{text}</b><br>%{x:.4f} GHz<br>R %{y:.2f}<extra></extra>",
  });
  const box = plot("frequency", [dense ? density(x, y) : markers], {
    xaxis: axis("Frequency (GHz)"),
    yaxis: axis(R_TITLE),
  });
  if (!dense) box.on("plotly_click", ({ points }) => openResonator(members[points[0].pointIndex], null));
}

function density(x, y) {
  const [across, up] = [binsFor(x, 64), binsFor(y, 40)];
  const z = up.centres.map(() => across.centres.map(() => null));
  x.forEach((_, n) => z[up.of(y[n])][across.of(x[n])]++);
  return {
    type: "heatmap",
    x: across.centres,
    y: up.centres,
    z,
    colorscale: [
      [0, "#d6e7f2"],
      [1, "#08306b"],
    ],
    colorbar: { title: barTitle("Resonators (count)"), thickness: 12, outlinewidth: 0 },
    hoverongaps: false,
    hovertemplate: "%{x:.2f} GHz, R %{y:.2f}: %{z}<extra></extra>",
  };
}

function drawEnergy() {
  const { lines } = report;
  if (!lines.length) return plotNothing("energy", NO_MODELS);
  const traces = medianCurves(
    lines.map((line) => line.energy_ev),
    lines,
    lines.map((line) => line.label),
  );
  plot("energy", traces, { xaxis: axis("Photon energy (eV)"), yaxis: axis(R_TITLE) });
}

function drawYield() {
  if (!rows.length) return plotNothing("yield", "This cooldown has no resonators yet.");
  const feedlines = [...distinct("feedline"), ...(rows.some((row) => row.feedline === null) ? [null] : [])];
  const members = new Map(feedlines.map((name) => [name, []]));
  for (const row of rows) members.get(row.feedline).push(row);
  const traces = STATES.filter((state) => rows.some((row) => row.state === state)).map((state) => {
    const counts = feedlines.map((name) => members.get(name).filter((row) => row.state === state).length);
    const x = counts.map((count, n) => (100 * count) / members.get(feedlines[n]).length);
    return {
      type: "bar",
      orientation: "h",
      name: state,
      x,
      customdata: counts,
      text: x.map((share) => (state === "calibrated" ? `${share.toFixed(1)}%` : "")),
      insidetextanchor: "end",
      marker: { color: colour(state) },
      hovertemplate: `%{customdata:,} ${state} (%{x:.1f}%)<extra></extra>`,
    };
  });
  const spare = Math.max(0, 4 - feedlines.length) / 2;
  const box = plot("yield", traces, {
    barmode: "stack",
    showlegend: true,
    xaxis: axis("Share of resonators (%)", { range: [0, 100] }),
    yaxis: axis("Feedline", {
      tickvals: feedlines.map((_, n) => n),
      ticktext: feedlines.map((name) => plain(name ?? "none")),
      range: [feedlines.length - 0.5 + spare, -0.5 - spare],
      showgrid: false,
    }),
  });
  box.on("plotly_click", ({ points }) => setFilter("feedline", feedlines[points[0].pointIndex] ?? ""));
}
