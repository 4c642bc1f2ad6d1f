// The controls, and the first drawing.
"use strict";

function refilter() {
  applyFilters();
  sortTable();
  drawMap();
  if (view.drawn) [drawHistogram, drawFrequency].forEach((draw) => draw());
}

function filtersChanged() {
  refilter();
  writeAddress();
}

// Replaces all filters by this one, or by none.
function setFilter(name, value) {
  for (const control of filterControls()) control.value = "";
  if (name) byId(`filter-${name}`).value = value;
  filtersChanged();
}

async function useChosenLine() {
  const choice = byId("line").value;
  try {
    const figures = choice ? await load(`lines/${byId("line").selectedIndex - 1}`) : report.columns;
    if (choice === byId("line").value) useLine(choice, figures);
  } catch (error) {
    byId("line").value = view.line.choice;
    tell(error.message);
  }
  byId("r-below-line").textContent = view.line.choice && view.line.label;
}

// Scrolls without a change of address, which holds the filters, and takes the keyboard's focus along.
function goTo(section) {
  section.tabIndex = -1;
  section.focus({ preventScroll: true });
  section.scrollIntoView();
}

function connectControls() {
  fillSelect(
    byId("colour"),
    Object.entries(COLOURINGS).map(([name, { label }]) => [name, label]),
  );
  if (rows.every((row) => row.r === null)) byId("colour").dataset.first = "state";
  fillSelect(byId("line"), [["", "Mean"], ...report.lines.map((line) => [line.label, line.label])]);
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
  }
  fillSelect(byId("filter-attention"), [["", "All"], ...report.attention.map(({ key, title }) => [key, title])]);
  for (const name of FILTERS) byId(`filter-${name}`).onchange = filtersChanged;
  let typing;
  byId("search").oninput = byId("r-below").oninput = () => {
    clearTimeout(typing);
    typing = setTimeout(filtersChanged, 150);
  };
  byId("colour").onchange = byId("layout").onchange = () => {
    drawMap();
    writeAddress();
  };
  byId("line").onchange = () => useChosenLine().then(filtersChanged);
  for (const [id, step] of Object.entries({ previous: -1, next: 1 })) {
    byId(id).onclick = () => {
      turnTo(table.page + step);
      writeAddress();
    };
  }
  byId("clear").onclick = () => setFilter();
  byId("download").onclick = downloadTable;
  byId("dismiss").onclick = () => (byId("notice").hidden = true);
  addEventListener("popstate", followAddress);
  for (const button of document.querySelectorAll("[data-filter]")) {
    button.onclick = () => {
      setFilter(button.dataset.filter, button.dataset.value);
      goTo(byId("resonators"));
    };
  }
  for (const link of document.querySelectorAll("nav a")) {
    link.onclick = (event) => {
      event.preventDefault();
      goTo(byId(link.hash.slice(1)));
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
connectPanel();
connectMap();
tableHeadings();
followAddress().then(() => (document.body.dataset.ready = "yes"));
view.drawn = true;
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
