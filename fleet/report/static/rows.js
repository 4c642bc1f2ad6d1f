// The resonators, the filters on them, and how their figures are written.
"use strict";

const report = received.array;

const rows = report.columns.id.map((_, index) => {
  const row = { index };
  for (const [name, column] of Object.entries(report.columns)) {
    row[name] = column.codes ? column.values[column.codes[index]] : column[index];
  }
  row.gain = gainOf(row.r, row.filter_r);
  row.r_change = row.r_ratio === null ? null : row.r_ratio - 1;
  return row;
});
const rowOf = new Map(rows.map((row) => [row.id, row]));

const CHOICES = ["state", "reason", "feedline", "last_job", "steadiness"];

const view = {
  matching: rows,
  selected: null,
  line: { label: "mean of the lines", ...report.columns }, // has r and filter_r by row index
};

function applyFilters() {
  const text = byId("search").value.trim().toLowerCase();
  const limit = byId("r-below").valueAsNumber;
  const chosen = CHOICES.map((name) => [name, byId(`filter-${name}`).value]).filter(([, value]) => value);
  view.matching = rows.filter(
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
