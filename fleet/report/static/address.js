// The view is kept in the address, so that a reload or a link restores it and Back closes the panel.
"use strict";

// Each control's ID, by its name in the address.
const REMEMBERED = {
  ...Object.fromEntries(FILTERS.map((name) => [name, `filter-${name}`])),
  id: "search",
  below: "r-below",
  line: "line",
  colour: "colour",
  layout: "layout",
};
const firstValue = (control) =>
  control.options ? (control.dataset.first ?? control.options[0]?.value ?? "") : "";

let goingBack = false; // the panel's entry in the history is being left, which takes a moment

function writeAddress() {
  if (goingBack) return;
  const address = new URLSearchParams(view.selected ? { resonator: view.selected.id } : {});
  for (const [name, id] of Object.entries(REMEMBERED)) {
    if (byId(id).value !== firstValue(byId(id))) address.set(name, byId(id).value);
  }
  if (table.column !== COLUMNS[0] || table.direction < 0)
    address.set("sort", `${table.direction < 0 ? "-" : ""}${table.column.key}`);
  if (table.page) address.set("page", table.page + 1);

  if (view.selected && !readAddress().has("resonator")) history.pushState({ panel: true }, "", `#${address}`);
  else if (!view.selected && history.state?.panel) {
    goingBack = true;
    history.back();
  } else history.replaceState(history.state, "", `#${address}`);
}

const readAddress = () => new URLSearchParams(location.hash.slice(1));

async function followAddress() {
  if (goingBack) {
    goingBack = false;
    return writeAddress();
  }
  const address = readAddress();
  const unknown = [];
  let changed = !view.drawn;
  for (const [name, id] of Object.entries(REMEMBERED)) {
    const [control, before] = [byId(id), byId(id).value];
    const wanted = address.get(name) ?? firstValue(control);
    control.value = wanted;
    if (control.value !== wanted) {
      unknown.push(`${name.replace("_", " ")} “${wanted}”`);
      control.value = firstValue(control);
    }
    changed ||= control.value !== before;
  }
  const sort = address.get("sort") ?? "";
  const column = COLUMNS.find(({ key }) => key === sort.replace("-", "")) ?? COLUMNS[0];
  const direction = sort.startsWith("-") ? -1 : 1;
  changed ||= column !== table.column || direction !== table.direction;
  Object.assign(table, { column, direction });
  if (changed) {
    if (byId("line").value !== view.line.choice) await useChosenLine();
    refilter();
  }
  const page = (parseInt(address.get("page")) || 1) - 1;
  if (page !== table.page) turnTo(page);

  const row = rowOf.get(address.get("resonator"));
  if (!row && address.has("resonator")) unknown.unshift(`resonator “${address.get("resonator")}”`);
  if (unknown.length) tell(`This report has no ${unknown.join(", and no ")}.`);
  else byId("notice").hidden = true;
  if (row) showResonator(row);
  else closePanel();
}

function tell(text) {
  byId("notice").hidden = false;
  byId("notice-text").textContent = text;
}
