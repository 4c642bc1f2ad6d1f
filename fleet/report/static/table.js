// The table of resonators, a page at a time, and its CSV.
"use strict";

const PAGE_ROWS = 25;
const ALL_COLUMNS = [
  { key: "id", title: "Resonator", write: write.text, text: true },
  { key: "state", title: "Outcome", write: write.text, text: true },
  { key: "reason", title: "Reason", write: write.words, text: true },
  { key: "feedline", title: "Feedline", write: write.text, text: true },
  { key: "frequency_hz", title: "Frequency (GHz)", write: write.ghz },
  { key: "pulses", title: "Pulses in use", write: write.count },
  { key: "r", title: "R", write: write.r },
  { key: "r_error", title: "± R", write: write.r },
  { key: "filter_r", title: "Filter R", write: write.r },
  { key: "stock_r", title: "Stock filter R", write: write.r },
  { key: "gain", title: "Gain (%)", write: write.change },
  { key: "bias", title: "Bias (%)", write: write.percent },
  { key: "scale_error", title: "Scale error (%)", write: write.percent },
  { key: "estimator", title: "Estimator", write: write.text, text: true },
  { key: "drift", title: "Drift (%)", write: write.change },
  { key: "version", title: "Version", write: write.text },
  { key: "r_change", title: "Change in R (%)", write: write.change },
  { key: "last_job", title: "Last job", write: write.text, text: true },
];
const COLUMNS = ALL_COLUMNS.filter(({ key }) => key === "id" || rows.some((row) => row[key] !== null));

const table = { column: COLUMNS[0], direction: 1, page: 0, rows };

function sortTable() {
  const {
    column: { key, text },
    direction,
  } = table;
  const compare = (a, b) =>
    key === "id" ? a.index - b.index : text ? naturalOrder(a[key], b[key]) : a[key] - b[key];
  // Whichever way it is sorted, missing figures come last.
  const known = view.matching.filter((row) => row[key] !== null).sort((a, b) => direction * compare(a, b));
  table.rows = known.concat(view.matching.filter((row) => row[key] === null));
  turnTo(0);
}

function turnTo(wanted) {
  const page = Math.max(0, Math.min(wanted, Math.ceil(table.rows.length / PAGE_ROWS) - 1));
  table.page = page;
  const first = page * PAGE_ROWS;
  const shown = table.rows.slice(first, first + PAGE_ROWS);
  byId("table").tBodies[0].replaceChildren(...shown.map(tableRow));
  markSelectedRow();
  byId("table")
    .querySelectorAll("th")
    .forEach((heading, n) => {
      heading.ariaSort =
        COLUMNS[n] !== table.column ? null : table.direction > 0 ? "ascending" : "descending";
      const { key, title } = COLUMNS[n];
      const scope = [...OF_A_LINE, "gain"].includes(key) ? view.line.label : key === "stock_r" && "all lines";
      heading.firstChild.replaceChildren(title, view.line.choice && scope ? element("small", {}, scope) : "");
    });
  byId("shown").textContent = shown.length
    ? `${write.count(first + 1)}–${write.count(first + shown.length)} of ${write.count(table.rows.length)}`
    : "No resonator matches.";
  const focused = document.activeElement;
  byId("previous").disabled = page === 0;
  byId("next").disabled = first + PAGE_ROWS >= table.rows.length;
  byId("clear").disabled = !filterControls().some((control) => control.value);
  if (focused.disabled) byId("shown").focus({ preventScroll: true });
}

const filterControls = () => [...byId("resonators").querySelectorAll("input, select")];

function markSelectedRow() {
  [...byId("table").tBodies[0].rows].forEach((line, n) =>
    line.classList.toggle("selected", table.rows[table.page * PAGE_ROWS + n] === view.selected),
  );
}

function tableRow(row) {
  const cells = COLUMNS.map((column) =>
    element("td", { className: column.text ? "" : "number" }, column.write(row[column.key])),
  );
  const name = element("button", { className: "link" }, row.id);
  cells[0].replaceChildren(name);
  cells[1].prepend(swatch(row.state));
  return element("tr", { onclick: () => openResonator(row, name) }, ...cells);
}

function tableHeadings() {
  const headings = COLUMNS.map((column) => {
    const onclick = () => {
      table.direction = table.column === column ? -table.direction : 1;
      table.column = column;
      sortTable();
      writeAddress();
    };
    return element(
      "th",
      { className: column.text ? "" : "number", scope: "col" },
      element("button", { onclick }, column.title),
    );
  });
  byId("table").tHead.append(element("tr", {}, ...headings));
}

function csvCell(value) {
  if (typeof value === "number") return Number.isInteger(value) ? value : Number(value.toPrecision(4));
  if (value === null) return "";
  // A spreadsheet would run text that begins like a formula.
  return `"${value.replace(/^[=+\-@\t\r]/, "'$&").replaceAll('"', '""')}"`;
}

function downloadTable() {
  // The newer columns come last, for readers that go by position.
  const newer = ["stock_r", "scale_error", "estimator"];
  const keys = [...ALL_COLUMNS.map(({ key }) => key).filter((key) => !newer.includes(key)), ...newer];
  const lines = [keys, ...table.rows.map((row) => keys.map((key) => csvCell(row[key])))];
  const line = view.line.choice && `-${view.line.choice.replace(" ", "")}`;
  const file = new Blob([lines.map((cells) => `${cells.join(",")}\r\n`).join("")], { type: "text/csv" });
  element("a", {
    href: URL.createObjectURL(file),
    download: `${report.array}-cooldown-${report.cooldown}${line}.csv`,
  }).click();
}
