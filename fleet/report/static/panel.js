// Opening and closing the resonator's panel, and where the keyboard's focus goes meanwhile.
"use strict";

let opener = null; // the control that gets the focus back

function openResonator(row, from) {
  opener = from;
  byId("notice").hidden = true;
  // An unknown resonator leaves the address first, so that Back has an entry without one to return to.
  if (!view.selected && readAddress().has("resonator")) writeAddress();
  showResonator(row);
  writeAddress();
}

function closePanel() {
  if (!view.selected) return;
  const listed = byId("table").querySelector(".selected button");
  select(null);
  byId("resonator").hidden = true;
  (opener?.isConnected ? opener : (listed ?? byId("map"))).focus({ preventScroll: true });
}

function select(row) {
  view.selected = row;
  markSelectedRow();
  if (mapLayout()) Plotly.relayout("map", { shapes: selectionMark() });
}

// The panel is not a modal dialog, because the mouse may go on choosing pixels beside it.
function keepTabInPanel(event) {
  const panel = byId("resonator");
  const stops = [...panel.querySelectorAll("a[href], button, [tabindex]")].filter(
    (each) => each.tabIndex >= 0 && each.getClientRects().length,
  );
  const place = stops.indexOf(document.activeElement);
  event.preventDefault();
  stops.at(event.shiftKey ? Math.max(place, 0) - 1 : (place + 1) % stops.length).focus();
}

function connectPanel() {
  const close = () => {
    closePanel();
    writeAddress();
  };
  byId("close").onclick = close;
  addEventListener("keydown", (event) => {
    if (!view.selected || byId("resonator").hidden) return;
    if (event.key === "Escape") close();
    if (event.key === "Tab") keepTabInPanel(event);
  });
  for (const button of document.querySelectorAll("[data-resonator]")) {
    button.onclick = () => openResonator(rowOf.get(button.dataset.resonator), button);
  }
}
