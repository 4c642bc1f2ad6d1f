// The controls, and the first drawing.
"use strict";

function redraw() {
  drawMap();
  drawHistogram();
  drawFrequency();
}

function refilter() {
  applyFilters();
  sortTable();
  redraw();
}

// Replaces all filters by this one, or by none.
function setFilter(name, value) {
  for (const control of byId("resonators").querySelectorAll("input, select")) control.value = "";
  if (name) byId(`filter-${name}`).value = value;
  refilter();
}

async function chooseLine() {
  const choice = byId("line").value;
  try {
    const figures = choice ? await load(`lines/${choice}`) : report.columns;
    if (choice !== byId("line").value) return;
    view.line = { ...figures, label: choice ? `at ${report.lines[choice].label}` : "mean of the lines" };
    redraw();
  } catch (error) {
    byId("map-note").textContent = error.message;
  }
}

function followAddress() {
  const row = rowOf.get(new URLSearchParams(location.hash.slice(1)).get("resonator"));
  if (row) showResonator(row);
}

function connectControls() {
  fillSelect(
    byId("colour"),
    Object.entries(COLOURINGS).map(([name, { label }]) => [name, label]),
  );
  if (rows.every((row) => row.r === null)) byId("colour").value = "state";
  fillSelect(byId("line"), [["", "Mean"], ...report.lines.map((line, n) => [n, line.label])]);
  fillSelect(
    byId("layout"),
    report.layouts.map((layout, n) => [n, layout.name]),
  );
  byId("layout").parentElement.hidden = report.layouts.length < 2;
  for (const name of CHOICES) {
    const label = name === "reason" ? write.words : write.text;
    fillSelect(byId(`filter-${name}`), [
      ["", "All"],
      ...distinct(name).map((value) => [value, label(value)]),
    ]);
    byId(`filter-${name}`).onchange = refilter;
  }
  let typing;
  byId("search").oninput = byId("r-below").oninput = () => {
    clearTimeout(typing);
    typing = setTimeout(refilter, 150);
  };
  byId("colour").onchange = byId("layout").onchange = drawMap;
  byId("line").onchange = chooseLine;
  byId("previous").onclick = () => turnTo(table.page - 1);
  byId("next").onclick = () => turnTo(table.page + 1);
  byId("clear").onclick = () => setFilter();
  byId("download").onclick = downloadTable;
  byId("close").onclick = () => select(null);
  addEventListener("keydown", ({ key }) => key === "Escape" && view.selected && select(null));
  addEventListener("hashchange", followAddress);
  for (const button of document.querySelectorAll("[data-resonator]")) {
    button.onclick = () => showResonator(rowOf.get(button.dataset.resonator));
  }
  for (const button of document.querySelectorAll("[data-filter]")) {
    button.onclick = () => {
      setFilter(button.dataset.filter, button.dataset.value);
      byId("resonators").scrollIntoView();
    };
  }
}

// The first screen does not wait for the charts below it, and a click waits for one at most.
function drawInTurn([draw, ...rest]) {
  if (!draw) return (document.body.dataset.drawn = "yes");
  const next = () => {
    draw();
    drawInTurn(rest);
  };
  if (document.readyState === "complete") setTimeout(next, 20);
  else addEventListener("load", () => setTimeout(next, 100));
}

byId("unstarted").remove();
connectControls();
tableHeadings();
applyFilters();
sortTable();
drawMap();
followAddress();
document.body.dataset.ready = "yes";
drawInTurn([
  drawHistogram,
  drawFrequency,
  drawEnergy,
  drawYield,
  drawNights,
  drawJobTrend,
  drawCooldownTrend,
  drawMemory,
]);
