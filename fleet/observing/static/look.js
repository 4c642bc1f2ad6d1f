// The quick look's controls. The sets are kept in the address, as #a=10026+10027&b=10021.
"use strict";

const view = { zoom: {}, cursor: null, revision: 1 };
const activeSet = () => SETS.find((set) => byId(`${set.key}-active`).checked);

function drawImages() {
  for (const side of SIDES) {
    drawImage(side, view.zoom, view.cursor).on("plotly_click", ({ points: [{ x, y }] }) => {
      const pixel = pixels[indexAt(look.layout, x, y)];
      if (pixel) toggle([pixel]);
    });
  }
}

function show() {
  for (const set of SETS) {
    const members = [...set.members];
    const remarks = members.length === 1 ? members[0].remarks : [];
    const unread = members.filter((pixel) => pixel.state !== "observed").length;
    const size =
      `${count(members.length)} pixel${members.length === 1 ? "" : "s"}` +
      (unread ? ` (${count(unread)} not observed)` : "");
    byId(`${set.key}-ids`).value = asList(members);
    byId(`${set.key}-summary`).textContent = members.length
      ? [`${size}: ${summary(members)}`, ...remarks].join("; ")
      : "No pixels";
  }
  drawImages();
  drawCurves(view.revision);
}

function changed(unknown = []) {
  const filled = SETS.filter((set) => set.members.size);
  const address = new URLSearchParams(filled.map((set) => [set.key, asList(set.members)]));
  history.replaceState(null, "", `#${address}`);
  tellUnknown(unknown);
  show();
}

function tellUnknown(ids) {
  const more = ids.length > 5 ? ` and ${count(ids.length - 5)} more` : "";
  byId("unknown").hidden = !ids.length;
  byId("unknown").textContent = `No resonator has the ID ${ids.slice(0, 5).map(quoted).join(", ")}${more}.`;
}

// Adds the pixels to the active set or, if it has them all, takes them away.
function toggle(some) {
  const { members } = activeSet();
  const action = some.every((pixel) => members.has(pixel)) ? "delete" : "add";
  for (const pixel of some) members[action](pixel);
  changed();
}

// Every pixel that the box touches.
function inBox({ x, y }) {
  const touches = (ends, middle, size) =>
    Math.min(...ends) < middle + size / 2 && Math.max(...ends) > middle - size / 2;
  return pixels.filter(({ index }) => {
    const [middleX, middleY] = cellCentre(look.layout, index);
    return touches(x, middleX, look.layout.dx) && touches(y, middleY, 1);
  });
}

function followAddress() {
  const address = new URLSearchParams(location.hash.slice(1));
  tellUnknown(SETS.flatMap((set) => readList(set, address.get(set.key) ?? "")));
  show();
}

function moveCursor(index) {
  if (index === view.cursor && index === null) return;
  view.cursor = index;
  const pixel = pixels[index];
  const sets = SETS.filter((set) => set.members.has(pixel)).map((set) => `in ${set.name}`);
  byId("cursor").textContent = pixel ? `${pixel.id}: ${[...describe(pixel), ...sets].join("; ")}` : "";
  for (const side of SIDES) Plotly.relayout(side, { shapes: pixel ? ring(look.layout, index) : [] });
}

function chooseDrag() {
  for (const side of SIDES) byId(side).classList.toggle("takes-swipes", byId("drag").value !== "scroll");
}

function connectImage(side) {
  const box = byId(side);
  // Plotly is still busy with the drag when it tells of it, so the images are drawn afterwards.
  box.on("plotly_selected", (event) => event?.range && setTimeout(toggle, 0, inBox(event.range)));
  box.on("plotly_relayout", (change) => {
    if (!Object.keys(change).some((key) => key.includes("axis.range"))) return;
    view.zoom = { x: [...box.layout.xaxis.range], y: [...box.layout.yaxis.range] };
    setTimeout(drawImages);
  });
}

for (const side of SIDES) {
  const select = byId(`${side}-choice`);
  const choices = Object.entries(IMAGES).map(([key, { label }]) => [key, label]);
  fillSelect(select, choices);
  if (side === "right") select.value = "energy";
  select.onchange = drawImages;
  const toggleOne = (index) => toggle([pixels[index]]);
  walkByKeyboard(byId(side), () => look.layout, moveCursor, toggleOne);
}
for (const set of SETS) {
  const list = byId(`${set.key}-ids`);
  list.closest(".set").style.setProperty("--set", set.colour);
  list.onchange = () => changed(readList(set, list.value));
  byId(`${set.key}-clear`).onclick = () => changed(readList(set, ""));
}
byId("whole").onclick = () => {
  for (const set of SETS) set.members.clear();
  Object.assign(view, { zoom: {}, revision: view.revision + 1 });
  byId("a-active").checked = true;
  changed();
};
byId("to-problems")?.addEventListener("click", (event) => {
  event.preventDefault(); // The address holds the sets.
  byId("problems").scrollIntoView();
});
// A finger scrolls the page until its owner asks for a box. A mouse always draws one.
if (!navigator.maxTouchPoints) byId("drag").options[0].remove();
byId("drag").onchange = () => {
  chooseDrag();
  drawImages();
};
addEventListener("hashchange", followAddress);
whenWidthChanges(SIDES, () => {
  drawImages();
  SIDES.forEach(connectImage);
});

chooseDrag();
followAddress();
SIDES.forEach(connectImage);
document.body.dataset.ready = "";
