// The resonators, the filters on them, and how their figures are written.
"use strict";

const report = received.array;

const rows = report.columns.id.map((_, index) => {
  const row = { index };
  for (const [name, column] of Object.entries(report.columns)) {
    row[name] = column.codes ? column.values[column.codes[index]] : column[index];
  }
  row.r_change = row.r_ratio === null ? null : row.r_ratio - 1;
  return row;
});
const rowOf = new Map(rows.map((row) => [row.id, row]));

const CHOICES = ["state", "reason", "feedline", "last_job", "steadiness", "estimator"]; // the columns that have a filter
const FILTERS = [...CHOICES, "attention"];
const OF_A_LINE = ["r", "r_error", "filter_r", "bias"]; // the figures that follow the chosen line

const view = { matching: rows, selected: null, cursor: null, line: null, drawn: false };

// Puts one line's figures in the rows. The choice "" is the mean of the lines.
function useLine(choice, figures) {
  view.line = { choice, label: choice ? `at ${choice}` : "mean of the lines" };
  for (const row of rows) {
    for (const name of OF_A_LINE) row[name] = figures[name][row.index];
    row.gain = gainOf(row.r, row.filter_r);
  }
}
useLine("", report.columns);

function applyFilters() {
  const text = byId("search").value.trim().toLowerCase();
  const limit = byId("r-below").valueAsNumber;
  const chosen = CHOICES.map((name) => [name, byId(`filter-${name}`).value]).filter(([, value]) => value);
  const group = report.attention.find(({ key }) => key === byId("filter-attention").value);
  view.matching = (group ? group.rows.map((index) => rows[index]) : rows).filter(
    (row) =>
      row.id.toLowerCase().includes(text) &&
      (Number.isNaN(limit) || (row.r !== null && row.r < limit)) &&
      chosen.every(([name, value]) => row[name] === value),
  );
}

const isFiltered = () => view.matching.length < rows.length;

function gainOf(r, filterR) {
  return r !== null && filterR ? r / filterR - 1 : null;
}

const naturalOrder = new Intl.Collator("en", { numeric: true }).compare;
const distinct = (name) =>
  [...new Set(rows.map((row) => row[name]))].filter((v) => v !== null).sort(naturalOrder);

function quantile(sorted, share) {
  const place = share * (sorted.length - 1);
  return sorted[Math.floor(place)] + (place % 1) * (sorted[Math.ceil(place)] - sorted[Math.floor(place)]);
}
const sortedKnown = (values) => Float64Array.from(values.filter((value) => value !== null)).sort();

const SIGNED = new Intl.NumberFormat("en", {
  signDisplay: "exceptZero",
  minimumFractionDigits: 1,
  maximumFractionDigits: 1,
});
const orDash = (write) => (value) => (value === null || value === undefined ? "–" : write(value));
const write = {
  text: orDash(String),
  words: orDash((value) => value.replaceAll("_", " ")),
  count: orDash((value) => value.toLocaleString("en")),
  r: orDash((value) => value.toFixed(Math.abs(value) < 100 ? 2 : 0)),
  ghz: orDash((hertz) => (hertz / 1e9).toFixed(6)),
  percent: orDash((share) => (100 * share).toFixed(2).replace("-", "−")),
  change: orDash((share) => SIGNED.format(100 * share).replace("-", "−")),
};

const outcomeOf = (row) => (row.reason ? `${row.state}: ${write.words(row.reason)}` : row.state);
const swatch = (state) => element("i", { className: `swatch ${state}` });
