// What both pages share. Colours are Okabe and Ito's, viridis and ColorBrewer's, which suit colour-blind readers.
"use strict";

const byId = (id) => document.getElementById(id);

// Children that are strings become text nodes, so nothing a user wrote is ever parsed as HTML.
function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children.filter(Boolean));
  return made;
}

function fillSelect(select, options) {
  select.replaceChildren(...options.map(([value, label]) => new Option(label, value)));
}

const NARROW = matchMedia("(max-width: 600px)");
const pageStyle = getComputedStyle(document.documentElement);
const colour = (name) => pageStyle.getPropertyValue(`--${name}`).trim();

const STATES = ["calibrated", "flagged", "error", "pending"];
const VENOM = { name: "VENOM", colour: colour("calibrated"), symbol: "circle", dash: "solid" };
const FILTER = { name: "Optimal filter", colour: colour("muted"), symbol: "diamond-open", dash: "dot" };
const R_TITLE = "R = E/ΔE (dimensionless)";

// Plotly reads tags in any text that it draws.
const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

const TITLE_FONT = { size: 12, color: colour("muted") };
const barTitle = (text) => ({ text, side: "right", font: TITLE_FONT });

function axis(title, more = {}) {
  return {
    title: { text: title, standoff: 8, font: TITLE_FONT },
    gridcolor: colour("grid"),
    linecolor: colour("rule"),
    zeroline: false,
    automargin: true,
    ...more,
  };
}

const plotConfig = {
  responsive: true,
  displaylogo: false,
  modeBarButtons: [["toImage", "zoom2d", "pan2d", "resetScale2d"]],
};

// Plotly takes every swipe for a zoom. Kept from it, a swipe scrolls the page and a tap arrives as a click.
addEventListener(
  "touchstart",
  (event) => event.target.closest(".chart:not(.takes-swipes)") && event.stopPropagation(),
  { capture: true, passive: true },
);

function plot(target, traces, layout, config = {}) {
  const box = typeof target === "string" ? byId(target) : target;
  box.querySelector(".nothing")?.remove();
  const common = {
    font: { family: pageStyle.fontFamily, size: 12, color: colour("ink") },
    margin: { l: 56, r: 12, t: 30, b: 44 },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
    hovermode: "closest",
    hoverlabel: {
      bgcolor: "white",
      bordercolor: colour("rule"),
      font: { color: colour("ink") },
      namelength: -1,
    },
  };
  Plotly.react(box, traces, { ...common, ...layout }, { ...plotConfig, ...config });
  // These tools are for the mouse, and would put four stops in the keyboard's way at every chart.
  for (const tool of box.querySelectorAll(".modebar-btn")) tool.tabIndex = -1;
  box.removeAllListeners("plotly_click");
  return box;
}

function plotNothing(id, why) {
  Plotly.purge(byId(id));
  byId(id).replaceChildren(element("p", { className: "nothing" }, why));
}

function curve(estimator, x, y, more = {}) {
  return {
    x,
    y,
    name: estimator.name,
    mode: "lines+markers",
    line: { color: estimator.colour, dash: estimator.dash, width: 2 },
    marker: { symbol: estimator.symbol, size: x.length > 40 ? 4 : 8 },
    yhoverformat: ".2f",
    ...more,
  };
}

// Both estimators' medians, for points that each have the spreads `r` and `filter_r`.
function medianCurves(x, points, text) {
  const reach = (side) => points.map(({ r }) => r && Math.abs(r[side] - r.median));
  const bars = {
    array: reach("high"),
    arrayminus: reach("low"),
    color: `${VENOM.colour}44`,
    thickness: 6,
    width: 0,
  };
  return [
    curve(
      VENOM,
      x,
      points.map(({ r }) => r?.median),
      { error_y: bars, text },
    ),
    curve(
      FILTER,
      x,
      points.map(({ filter_r }) => filter_r?.median),
      { text },
    ),
  ];
}
