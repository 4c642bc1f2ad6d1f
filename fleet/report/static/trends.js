// The array over time, and the image's memory.
"use strict";

// The page has a place only for the trends that have enough points.
function drawNights() {
  const { nights } = report;
  if (!byId("night-drift")) return;
  const x = [...nights.keys()];
  const xaxis = () => axis("Night (month-day)", steps(nights.map((night) => night.at.slice(5, 10))));
  const text = nights.map(
    (night) =>
      `${night.at.slice(0, 16)}: ${write.count(night.drifted)} of ${write.count(night.measured)} drifted`,
  );
  if (byId("night-r"))
    plot("night-r", medianCurves(x, nights, text).slice(0, 1), { xaxis: xaxis(), yaxis: axis(R_TITLE) });
  const y = nights.map((night) => night.drifted);
  const bars = {
    type: "bar",
    x,
    y,
    hovertext: text,
    hoverinfo: "text",
    width: Math.min(0.7, nights.length / 20),
    marker: { color: colour("stale") },
  };
  plot("night-drift", [bars], {
    xaxis: xaxis(),
    yaxis: axis("Drifted resonators (count)", { range: [0, 1.05 * Math.max(5, ...y)] }),
  });
}

function drawJobTrend() {
  const { jobs } = report.trends.at(-1);
  if (!byId("job-trend")) return;
  const text = jobs.map((job) => `Job ${job.job}, ${job.kind}: ${write.count(job.changed)} models changed`);
  const labels = jobs.map((job) => `${job.job}<br>${job.at.slice(5, 10)}`);
  plot("job-trend", medianCurves([...jobs.keys()], jobs, text), {
    xaxis: axis("Job (number, month-day)", steps(labels)),
    yaxis: axis(R_TITLE),
  });
}

function drawCooldownTrend() {
  const cooldowns = report.trends.filter((each) => each.jobs.at(-1)?.r);
  if (!byId("cooldown-trend")) return;
  const ends = cooldowns.map((each) => each.jobs.at(-1));
  const text = cooldowns.map(
    (each, n) => `${write.count(ends[n].deployed)} of ${write.count(each.resonators)} had a model`,
  );
  const labels = cooldowns.map(
    (each, n) => `${each.number}<br>${((100 * ends[n].deployed) / each.resonators).toFixed(1)}%`,
  );
  plot("cooldown-trend", medianCurves([...ends.keys()], ends, text), {
    xaxis: axis("Cooldown (number, yield in %)", steps(labels)),
    yaxis: axis(R_TITLE),
  });
}

// An axis of equal steps, with no more labels than fit. The last is always shown.
function steps(labels) {
  const every = Math.ceil(labels.length / 10);
  const tickvals = [...labels.keys()].filter((n) => (labels.length - 1 - n) % every === 0);
  return {
    tickvals,
    ticktext: tickvals.map((n) => labels[n]),
    range: [-0.5, labels.length - 0.5],
    showgrid: false,
  };
}

function drawMemory() {
  const { boards } = report;
  if (!boards.length) return;
  const parts = { weights: "#0072b2", constants: "#56b4e9", state: "#009e73" };
  const taken = (board, kind) => Object.keys(parts).reduce((sum, part) => sum + board.budget[part][kind], 0);
  const kinds = ["bram36", "uram"].filter((kind) => boards.some((board) => taken(board, kind)));
  const boxes = kinds.map(() =>
    element("div", { className: "chart", style: `height: ${(NARROW.matches ? 140 : 110) + 28 * boards.length}px` }),
  );
  byId("memory").append(...boxes);
  kinds.forEach((kind, n) => {
    const bar = (name, x, more) => ({ type: "bar", orientation: "h", name, x, hoverinfo: "x+name", ...more });
    const free = boards.map((board) => board.budget.free[kind]);
    const traces = [
      ...Object.entries(parts).map(([part, color]) =>
        bar(
          part === "state" ? "recurrent state" : part,
          boards.map((board) => board.budget[part][kind]),
          { marker: { color } },
        ),
      ),
      bar(
        "unused",
        boards.map((board, b) => free[b] - taken(board, kind)),
        {
          marker: { color: colour("grid") },
          text: boards.map((board, b) => `${write.count(taken(board, kind))} of ${write.count(free[b])}`),
          textposition: "auto",
          cliponaxis: false,
        },
      ),
    ];
    const ticktext = boards.map((board) =>
      plain(NARROW.matches ? board.name : `${board.name}: ${write.count(board.enabled)} channels, ${board.layout} `),
    );
    plot(boxes[n], traces, {
      barmode: "stack",
      margin: { l: 56, r: NARROW.matches ? 12 : 80, t: 30, b: 44 },
      xaxis: axis(`${kind.toUpperCase()} (blocks)`, { showgrid: false }),
      yaxis: axis("", { tickvals: [...boards.keys()], ticktext, autorange: "reversed", showgrid: false }),
    });
  });
}
