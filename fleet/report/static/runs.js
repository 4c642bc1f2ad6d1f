// A flagged resonator's runs as its checks saw them. Heights are shares of the highest run's.
"use strict";

const HEIGHT_TITLE = "Pulse height (highest run = 1)";
const SUSPECT = "#b2182b";

function runCharts(runs, lines) {
  const colourOf = (run) => {
    const place = lines.findIndex((line) => line.label === run.label);
    return place < 0 ? colour("muted") : lineColour(place, lines.length);
  };
  const histograms = runs.map((run) => ({
    ...histogramSteps(run.counts, run.range),
    name: plain(`${run.label}, ${run.source}`),
    mode: "lines",
    line: { color: colourOf(run), shape: "hv", width: run.suspect ? 2.5 : 1.5 },
    ...(run.suspect ? { fill: "tozeroy", fillcolor: `${colourOf(run)}44` } : {}),
    showlegend: false,
    xhoverformat: ".3f",
  }));

  const column = (name, some = runs) => some.map((run) => run[name]);
  const suspects = runs.filter((run) => run.suspect);
  const points = [
    {
      x: column("energy_ev"),
      y: column("expected"),
      name: "expected",
      mode: "markers",
      marker: { symbol: "line-ew-open", size: 16, color: colour("muted"), line: { width: 2 } },
    },
    {
      x: column("energy_ev"),
      y: column("height"),
      name: "measured",
      text: column("label"),
      mode: "markers",
      marker: { size: 8, color: runs.map(colourOf) },
      error_y: { array: column("error"), color: colour("muted"), thickness: 1, width: 0 },
    },
    {
      x: column("energy_ev", suspects),
      y: column("height", suspects),
      showlegend: false,
      mode: "markers",
      marker: { symbol: "circle-open", size: 17, color: SUSPECT, line: { width: 2 } },
      hoverinfo: "skip",
    },
  ];
  const missed = suspects.filter((run) => run.expected !== null);
  const middle = (runs[0].energy_ev + runs.at(-1).energy_ev) / 2;
  const layout = {
    xaxis: axis("Photon energy (eV)"),
    yaxis: axis(HEIGHT_TITLE),
    margin: { l: 52, r: 8, t: 28, b: 40 },
    shapes: missed.map((run) => {
      const ends = { x0: run.energy_ev, x1: run.energy_ev, y0: run.expected, y1: run.height };
      return { type: "line", ...ends, line: { color: SUSPECT, width: 2 } };
    }),
    annotations: missed.map((run) => ({
      x: run.energy_ev,
      y: run.height,
      text: `${run.label}: ${write.change(run.miss)}%`,
      font: { color: SUSPECT },
      showarrow: false,
      ...(run.energy_ev > middle ? { xanchor: "right", xshift: -11 } : { xanchor: "left", xshift: 11 }),
    })),
  };
  return [
    ["Each run's pulse heights", histograms, { xaxis: axis(HEIGHT_TITLE), yaxis: axis("Pulses per bin (count)") }],
    ["Height against energy", points, layout],
  ];
}

function runTable({ picture }) {
  const lines = (picture?.runs ?? []).map((run) => [
    element("span", {}, run.label, run.suspect && element("span", { className: "badge" }, "suspect")),
    write.count(run.pulses),
    run.height.toFixed(3),
    write.change(run.miss),
    run.sigmas === null ? "–" : Math.abs(run.sigmas).toFixed(1),
    run.source,
  ]);
  const headings = ["Line", "Pulses", "Height", "Miss in energy (%)", "Standard errors", "File"];
  const note = "Each run's height is expected from the other runs, so one wrong run makes the others miss too.";
  return lines.length ? [...smallTable("Runs", headings, lines), element("p", { className: "note" }, note)] : [];
}
