// The pixels, the sets that the user makes of them, and each set's spectrum and light curve.
"use strict";

const look = JSON.parse(byId("numbers").textContent);
const pixels = look.resonators.map((each, index) => ({ ...each, index }));
const pixelOf = new Map(pixels.map((pixel) => [pixel.id, pixel]));

const SETS = [
  { key: "a", name: "Set A", colour: "#0072b2", dash: "solid", members: new Set() },
  { key: "b", name: "Set B", colour: "#d55e00", dash: "dash", members: new Set() },
];
const WHOLE_ARRAY = { name: "The whole array", colour: colour("ink"), members: new Set(pixels) };
const FEWEST_BINS = 16;

const sum = (values) => values.reduce((total, value) => total + value, 0);
const count = new Intl.NumberFormat("en").format;
const fourFigures = new Intl.NumberFormat("en", { maximumSignificantDigits: 4 }).format;
const rateOf = (pixel) => (pixel.exposure_s > 0 ? pixel.weight / pixel.exposure_s : null);

function summary(members) {
  const [photons, kept] = ["photons", "kept"].map((name) => sum(members.map((pixel) => pixel[name])));
  const share = photons ? ` (${((100 * kept) / photons).toFixed(1)}%)` : "";
  const rate = fourFigures(sum(members.map(rateOf)));
  return `${count(kept)} of ${count(photons)} kept${share}${look.timed ? `, ${rate} photons/s` : ""}`;
}

// A list has IDs between spaces, commas or semicolons. An ID that holds one of these is in double quotes.
const SEPARATED = /"(?:[^"]|"")*"|[^\s,;]+/g;
const quoted = (id) => (/[\s,;"]/.test(id) ? `"${id.replaceAll('"', '""')}"` : id);
const unquoted = (word) => (/^".*"$/s.test(word) ? word.slice(1, -1).replaceAll('""', '"') : word);
const asList = (members) =>
  [...members]
    .sort((a, b) => a.index - b.index)
    .map((pixel) => quoted(pixel.id))
    .join(" ");

// Fills the set from a list, and returns the IDs that no resonator has.
function readList(set, text) {
  const ids = pixelOf.has(text.trim()) ? [text.trim()] : (text.match(SEPARATED) ?? []).map(unquoted);
  set.members = new Set(ids.map((id) => pixelOf.get(id)).filter(Boolean));
  return ids.filter((id) => !pixelOf.has(id));
}

// The sum of the members' histograms, each times a factor, in no more bins than the root of their photons.
function added(members, histogram, factor = () => 1) {
  let bins = look.bins;
  const most = Math.max(FEWEST_BINS, Math.sqrt(sum(members.map((pixel) => pixel.kept))));
  while (bins > most) bins /= 2;
  const total = new Array(bins).fill(0);
  for (const pixel of members) {
    const times = factor(pixel);
    histogram(pixel).forEach((value, bin) => (total[Math.floor((bin * bins) / look.bins)] += value * times));
  }
  return total;
}

function stairs(values, [low, high]) {
  const x = [...values, 0].map((_, bin) => low + (bin * (high - low)) / values.length);
  // Both ends of each bin are given, so that a bin beside a gap keeps its width.
  return { x: values.flatMap((_, bin) => [x[bin], x[bin + 1]]), y: values.flatMap((value) => [value, value]) };
}

// Each pixel's weights count over its own exposure, so that one with a short exposure is not too faint.
function spectrumOf(members) {
  const perSecond = (pixel) => (pixel.exposure_s > 0 ? 1 / pixel.exposure_s : 0);
  const weights = added(members, (pixel) => pixel.spectrum, look.timed ? perSecond : undefined);
  const width = (look.range_ev[1] - look.range_ev[0]) / weights.length;
  const density = weights.map((weight) => weight / width);
  return stairs(density, look.range_ev);
}

// The set's rate in a bin is Σ weights / Σ (a pixel's share of the set's mean rate × its live time there).
// So a pixel that was not being read makes no dip, and a time at which none was is a gap.
function lightCurveOf(members, name) {
  const meanRate = (pixel) => (pixel.exposure_s > 0 ? sum(pixel[name]) / pixel.exposure_s : 0);
  const total = sum(members.map(meanRate));
  const share = (pixel) => (total ? meanRate(pixel) / total : 1 / members.length);
  const live = added(members, (pixel) => look.live_s[pixel.live], share);
  const rates = added(members, (pixel) => pixel[name]).map((weight, bin) => (live[bin] ? weight / live[bin] : null));
  return stairs(rates, look.range_s);
}

function drawCurves(revision) {
  const filled = SETS.filter((set) => set.members.size);
  const shown = filled.length ? filled : [WHOLE_ARRAY];
  const trace = (set, points, name = set.name, line = {}) => ({
    ...points,
    name,
    mode: "lines",
    line: { color: set.colour, width: 2, ...line },
    hovertemplate: "%{x:.4~g}, %{y:.4~g}",
  });
  const layout = (x, y) => ({
    xaxis: axis(x),
    yaxis: axis(y, { rangemode: "tozero" }),
    showlegend: true,
    uirevision: revision,
  });
  plot(
    "spectrum",
    shown.map((set) => trace(set, spectrumOf([...set.members]))),
    layout("Energy (eV)", look.timed ? "Weighted photons (per s per eV)" : "Weighted photons (per eV)"),
  );
  if (!pixels.some((pixel) => pixel.exposure_s > 0))
    return plotNothing("curve", "A light curve needs streams, or records with time stamps.");
  const curves = shown.flatMap((set) => [
    trace(set, lightCurveOf([...set.members], "weight_times")),
    {
      ...trace(set, lightCurveOf([...set.members], "all_times"), "All triggers", { dash: "dot", width: 1 }),
      visible: "legendonly",
    },
  ]);
  plot("curve", curves, layout("Time (s)", "Weighted photons (per s)"));
}
