// What the report's map and the quick look's images share: a grid of cells, and a cursor for the keyboard.
// A layout gives the column and the row of each resonator, by its index.
"use strict";

const largest = (values) => values.reduce((most, value) => Math.max(most, value), 0);
const cellCentre = (layout, index) => [
  layout.x0 + layout.dx * layout.column[index],
  layout.y0 + layout.row[index],
];

function cellGrid(layout, members, value, empty = null) {
  const width = largest(layout.column) + 1;
  const cells = Array.from({ length: largest(layout.row) + 1 }, () => new Array(width).fill(empty));
  for (const each of members) cells[layout.row[each.index]][layout.column[each.index]] = value(each);
  return cells;
}

// The index of the resonator at a place on the axes, or -1.
function indexAt(layout, x, y) {
  const [column, row] = [Math.round((x - layout.x0) / layout.dx), Math.round(y - layout.y0)];
  return layout.column.findIndex((each, index) => each === column && layout.row[index] === row);
}

function ring(layout, index) {
  const [xanchor, yanchor] = cellCentre(layout, index);
  const size = { xsizemode: "pixel", ysizemode: "pixel", x0: -8, x1: 8, y0: -8, y1: 8 };
  const circle = { type: "circle", xanchor, yanchor, ...size };
  return [
    { ...circle, line: { color: "white", width: 5 } },
    { ...circle, line: { color: "black", width: 2 } },
  ];
}

// On a narrow screen the colour bar goes above the image, which needs the whole width.
function colourBar(title, more = {}) {
  const above = { orientation: "h", y: 1, yanchor: "bottom", len: 1 };
  return {
    title: { ...barTitle(title), ...(NARROW.matches ? { side: "top" } : {}) },
    thickness: 12,
    outlinewidth: 0,
    ...more,
    ...(NARROW.matches ? above : {}),
  };
}

// Plotly cannot turn a colour bar that it has drawn, so those charts start afresh.
function whenWidthChanges(ids, draw) {
  NARROW.addEventListener("change", () => {
    for (const id of ids) Plotly.purge(id);
    draw();
  });
}

const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };

// The nearest resonator in an arrow's direction. Left and right stay in the row, and skip its empty cells.
function neighbour({ column, row }, from, [right, up]) {
  let [best, least] = [from, Infinity];
  column.forEach((_, index) => {
    const [across, above] = [column[index] - column[from], row[index] - row[from]];
    const ahead = right ? (above ? 0 : across * right) : above * up;
    const distance = ahead * 1e6 + Math.abs(across);
    if (ahead > 0 && distance < least) [best, least] = [index, distance];
  });
  return best;
}

// The arrow keys move a cursor over the chart's pixels, and Enter or Space chooses the one under it.
// `moved` gets its index, or null once the focus has left.
function walkByKeyboard(box, layout, moved, chosen) {
  let index = 0;
  Object.assign(box, { tabIndex: 0, role: "application" });
  box.addEventListener("focus", () => box.matches(":focus-visible") && moved(index));
  box.addEventListener("blur", () => moved(null));
  box.addEventListener("keydown", (event) => {
    if (event.target !== box || event.altKey || event.ctrlKey || event.metaKey) return;
    if (event.key in ARROWS) index = neighbour(layout(), index, ARROWS[event.key]);
    else if (event.key === "Enter" || event.key === " ") chosen(index);
    else return;
    event.preventDefault();
    moved(index);
  });
}
