// The panel that shows one resonator.
"use strict";

// From blue to orange in order of energy.
const LINE_COLOURS = ["#00224e", "#1f5fa8", "#56b4e9", "#8a8678", "#e69f00", "#d55e00"];
const lineColour = (n, count) =>
  LINE_COLOURS[Math.round((n / Math.max(count - 1, 1)) * (LINE_COLOURS.length - 1))];

async function showResonator(row) {
  select(row);
  let detail;
  try {
    detail = (await load(`resonators/${Math.floor(row.index / report.batch)}`))[row.index % report.batch];
  } catch (error) {
    detail = { problem: error.message, scores: [], events: [] };
  }
  if (view.selected !== row) return;
  const body = byId("resonator-body");
  body.querySelectorAll(".chart").forEach((box) => Plotly.purge(box));
  byId("resonator-title").textContent = `Resonator ${row.id}`;
  // A version's page shows its R and its spectrum, which the model's list of versions does not.
  const version = row.version ?? detail.events.findLast((event) => event.version && !event.pruned)?.version;
  Object.assign(byId("mlflow"), {
    hidden: !(version && detail.model_name),
    href: mlflowLink(detail, version),
    title: report.mlflow_is_local ? "Start it first: venom-fleet ui" : "",
  });
  const charts = element("div", { className: "grid" });
  const tables = [runTable, scoreTable, rateTable, eventTable].flatMap((make) => make(detail));
  body.replaceChildren(...summary(row, detail), charts, ...tables);
  byId("resonator").hidden = false;
  byId("resonator").scrollTop = 0;
  byId("resonator").focus({ preventScroll: true });
  drawResonator(charts, detail);
}

function mlflowLink(detail, version) {
  const path = `${encodeURIComponent(detail.model_name)}/versions/${version}`;
  return `${report.mlflow_url}/#/models/${path}?workflowType=machine_learning`;
}

function summary(row, detail) {
  const facts = [
    row.feedline !== null && `feedline ${row.feedline}`,
    row.frequency_hz !== null && `${write.ghz(row.frequency_hz)} GHz`,
    `${write.count(row.pulses)} pulses in use`,
    detail.superseded && `${write.count(detail.superseded)} superseded`,
    row.scale_error !== null && `energy scale ± ${write.percent(row.scale_error)}%`,
    row.estimator && `observed with ${row.estimator}`,
    detail.lasers_at && `lasers of ${detail.lasers_at.slice(0, 16)}`,
    row.pinned && "pinned",
  ];
  const [r, error, filterR] = ["r", "r_error", "filter_r"].map((name) => report.columns[name][row.index]);
  const figures = r !== null && ` · R ${write.r(r)} ± ${write.r(error)}, optimal filter ${write.r(filterR)}`;
  const stock = row.stock_r !== null && `, stock filter ${write.r(row.stock_r)}`;
  const advice = (report.advice[row.reason] ?? "")
    .split("`")
    .map((part, n) => (n % 2 ? element("code", {}, part) : part));
  return [
    element("p", {}, swatch(row.state), element("strong", {}, outcomeOf(row)), figures, stock),
    element("p", { className: "note" }, facts.filter(Boolean).join(" · ")),
    (detail.detail || row.reason) &&
      element("p", { className: "banner" }, detail.detail && element("span", {}, detail.detail), ...advice),
    detail.stale &&
      element("p", { className: "banner" }, element("strong", {}, "Its model is stale. "), detail.stale),
    ...(detail.notes ?? []).map((note) => element("p", { className: "note" }, `Note: ${note}`)),
    row.steadiness &&
      !detail.stale &&
      element(
        "p",
        { className: "note" },
        element("strong", {}, `At its last check: ${row.steadiness}`),
        detail.drift && ` · ${detail.drift}`,
      ),
    detail.problem && element("p", { className: "banner" }, detail.problem),
    detail.refused &&
      element("p", { className: "note" }, "The figures below are of its last model, which is not deployed."),
  ].filter(Boolean);
}

function unpack([low, step, text]) {
  const bytes = new DataView(Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0)).buffer);
  return Array.from({ length: bytes.byteLength / 2 }, (_, n) => low + step * bytes.getUint16(2 * n, true));
}

function drawResonator(parent, { picture, scores, rates }) {
  const charts = [];
  if (picture) {
    const time = unpack(picture.pulses.time_us);
    const signals = picture.pulses.signals.map(unpack);
    const means = picture.lines.map((_, n) =>
      signals.map((all) => all.slice(n * time.length, (n + 1) * time.length)),
    );
    const trace = (n, x, y, more) => {
      const line = { color: lineColour(n, means.length), width: 1.75, ...more };
      return {
        x,
        y,
        name: picture.lines[n].label,
        mode: "lines",
        line,
        showlegend: false,
        xhoverformat: ".4~g",
        yhoverformat: ".4~g",
      };
    };
    parent.before(lineLegend(picture.lines));
    if (picture.runs?.length) charts.push(...runCharts(picture.runs, picture.lines));
    charts.push([
      picture.spectra ? "Mean pulses" : "Mean of its raw records",
      alongPulse(means).map((y, n) => trace(n, time, y)),
      {
        xaxis: axis(`Time from the ${picture.pulses.triggered ? "trigger" : "record's start"} (µs)`),
        yaxis: axis("Excursion (record units)"),
      },
    ]);
    if (signals.length === 2) {
      const layout = {
        xaxis: axis("I (record units)"),
        yaxis: axis("Q (record units)", { scaleanchor: "x" }),
      };
      charts.push(["I/Q trajectory", means.map(([i, q], n) => trace(n, i, q)), layout]);
    }
    if (picture.spectra) charts.push(spectraChart(picture, trace));
  }
  if (scores.length) {
    const column = (name) => scores.map((line) => line[name]);
    const error_y = { array: column("r_error"), color: VENOM.colour, thickness: 1.5, width: 3 };
    charts.push([
      "R at each line, ± one standard error",
      [
        curve(VENOM, column("energy_ev"), column("r"), { error_y }),
        curve(FILTER, column("energy_ev"), column("filter_r")),
      ],
      { xaxis: axis("Photon energy (eV)"), yaxis: axis(R_TITLE), margin: { l: 52, r: 8, t: 28, b: 40 } },
    ]);
  }
  if (rates) charts.push(...rateCharts(rates));
  const boxes = charts.map(() => element("div", { className: "chart" }));
  parent.append(...charts.map(([title], n) => element("section", {}, element("h3", {}, title), boxes[n])));
  charts.forEach(([, traces, layout], n) =>
    plot(boxes[n], traces, { margin: { l: 52, r: 8, t: 8, b: 40 }, ...layout }),
  );
}

function rateCharts(rates) {
  const sources = {
    synthetic: { ...VENOM, name: "synthetic" },
    measured: { ...FILTER, name: "measured overlaps", symbol: "diamond" },
  };
  const chart = (title, label, name, factor) => {
    const traces = Object.entries(sources).flatMap(([source, style]) => {
      const points = rates.filter((point) => point.source === source && point[name] !== null);
      const column = (key, scale = factor) => points.map((point) => scale * (point[key] ?? 0));
      const error_y = { array: column(`${name}_error`), color: style.colour, thickness: 1.5, width: 3 };
      const more = { error_y, showlegend: true };
      return points.length ? [curve(style, column("rate_hz", 1), column(name), more)] : [];
    });
    const xaxis = axis("Count rate (photons/s)", { rangemode: "tozero" });
    return [title, traces, { xaxis, yaxis: axis(label), margin: { l: 52, r: 8, t: 28, b: 40 } }];
  };
  return [
    chart("Photons kept against count rate", "Kept with flag 0 (%)", "kept", 100),
    chart("R against count rate", R_TITLE, "r", 1),
    chart("Bias against count rate", "Bias (%)", "bias", 100),
  ];
}

function lineLegend(lines) {
  const keys = lines.map((line, n) =>
    element("span", {}, element("i", { style: `background: ${lineColour(n, lines.length)}` }), line.label),
  );
  return element("p", { className: "legend" }, ...keys);
}

// Each mean's distance from its start, along the direction in which the largest pulse peaks.
function alongPulse(means) {
  const moves = means.map((signals) =>
    signals[0].map((_, t) => signals.map((signal) => signal[t] - signal[0])),
  );
  const peak = moves.flat().reduce((far, move) => (Math.hypot(...move) > Math.hypot(...far) ? move : far));
  const length = Math.hypot(...peak) || 1;
  return moves.map((line) =>
    line.map((move) => move.reduce((sum, part, s) => sum + (part * peak[s]) / length, 0)),
  );
}

function histogramSteps(counts, [low, high]) {
  const x = [0, ...counts.keys(), counts.length].map((bin) => low + (bin * (high - low)) / counts.length);
  return { x, y: [0, ...counts, 0] };
}

function spectraChart({ spectra, lines }, trace) {
  const histogram = (counts, n, style) => {
    const { x, y } = histogramSteps(counts, spectra.range_ev[n]);
    return trace(n, x, y, { shape: "hv", ...style });
  };
  const key = (name, more) => ({ x: [null], y: [null], name, mode: "lines", showlegend: true, ...more });
  const traces = [
    ...(spectra.training ?? []).map((counts, n) => histogram(counts, n, { width: 1.25 })),
    ...spectra.counts.map((counts, n) => ({
      ...histogram(counts, n, { width: 0 }),
      fill: "tozeroy",
      fillcolor: `${lineColour(n, lines.length)}99`,
    })),
    key("held out", { line: { color: `${colour("muted")}99`, width: 9 } }),
    ...(spectra.training ? [key("trained on", { line: { color: colour("muted"), width: 1.25 } })] : []),
  ];
  const shapes = lines.map(({ energy_ev }) => ({
    type: "line",
    x0: energy_ev,
    x1: energy_ev,
    yref: "paper",
    y0: 0,
    y1: 1,
    line: { color: colour("muted"), width: 1, dash: "dot" },
  }));
  const layout = {
    xaxis: axis("Estimated energy (eV)", { showgrid: false }),
    yaxis: axis("Pulses per bin (count)"),
    shapes,
    showlegend: true,
    margin: { l: 52, r: 8, t: 28, b: 40 },
  };
  return ["Spectra", traces, layout];
}

function smallTable(title, headings, lines) {
  if (!lines.length) return [];
  const row = (tag, cells) => element("tr", {}, ...cells.map((cell) => element(tag, {}, cell)));
  const head = element("thead", {}, row("th", headings));
  const body = element("tbody", {}, ...lines.map((cells) => row("td", cells)));
  const scrolling = { className: "scroll", tabIndex: 0, role: "group", ariaLabel: title };
  return [element("h3", {}, title), element("div", scrolling, element("table", {}, head, body))];
}

function scoreTable({ scores }) {
  const lines = scores.map((line) => [
    line.label,
    write.count(line.pulses),
    `${write.r(line.r)} ± ${write.r(line.r_error)}`,
    write.r(line.filter_r),
    write.r(line.r_kde),
    write.percent(line.bias),
  ]);
  return smallTable(
    "Lines",
    ["Line", "Held-out pulses", "R", "Filter R", "The paper's R (KDE)", "Bias (%)"],
    lines,
  );
}

function rateTable({ rates, count_rate_hz }) {
  if (!rates) return [];
  const lines = rates.map((point) => [
    point.source === "measured" ? "measured overlaps" : point.source,
    write.count(Math.round(point.rate_hz)),
    write.count(point.photons),
    write.percent(point.kept),
    write.r(point.r),
    write.percent(point.bias),
  ]);
  return smallTable(
    `Trained for ${write.count(count_rate_hz)} photons a second`,
    ["Source", "Photons/s", "Photons", "Kept (%)", "R", "Bias (%)"],
    lines,
  );
}

function eventTable(detail) {
  const version = (event) => {
    if (!event.version || event.pruned) return event.version ? `${event.version}, pruned` : "–";
    const link = element(
      "a",
      { href: mlflowLink(detail, event.version), target: "_blank", rel: "noreferrer" },
      `${event.version}`,
    );
    return element(
      "span",
      {},
      link,
      event.deployed &&
        event.cooldown === report.cooldown &&
        element("span", { className: "badge" }, "in use"),
    );
  };
  const lines = detail.events
    .toReversed()
    .map((event) => [
      event.at.slice(0, 16),
      `${event.cooldown}`,
      write.text(event.job_id),
      version(event),
      write.r(event.r),
      element(
        "span",
        { className: "wrap" },
        element("strong", {}, write.words(event.reason ?? event.what)),
        event.run && `, ${event.run}`,
        event.detail && `: ${event.detail}`,
      ),
    ]);
  const parts = smallTable(
    "Versions and gate decisions",
    ["When", "Cooldown", "Job", "Version", "R", "Decision"],
    lines,
  );
  const more = `${detail.earlier_events} earlier events are left out; venom-fleet history lists them all.`;
  return detail.earlier_events ? [...parts, element("p", { className: "note" }, more)] : parts;
}
