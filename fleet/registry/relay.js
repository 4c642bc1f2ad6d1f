// Runs in MLflow's page before MLflow does: chooses the first view, and shows the spectrum of a run or version.
"use strict";

{
  // What a visitor would otherwise have to click. Their own later choices stay.
  const preferences = {
    "mlflow.workflowType_v1": "machine_learning",
    "mlflow.assistant.fab.autoOpenedOnFirstLoad_v1": true,
    _mlflow_model_registry_promo_modal_dismissed_v1: true,
  };
  for (const [key, value] of Object.entries(preferences)) {
    if (localStorage.getItem(key) === null) localStorage.setItem(key, JSON.stringify(value));
  }
  if (!location.hash) history.replaceState(null, "", document.currentScript.dataset.firstPage);

  const panel = Object.assign(document.createElement("details"), { id: "spectrum", open: true, hidden: true });
  const title = Object.assign(document.createElement("summary"), { textContent: "Spectrum" });
  const picture = Object.assign(new Image(), { alt: "The estimated energies of each line" });
  panel.style.cssText = `position: fixed; right: 72px; bottom: 24px; z-index: 900; padding: 8px 12px;
    background: #fff; color: #111; border-radius: 6px; box-shadow: 0 1px 8px #0006; font: 13px sans-serif`;
  title.style.cssText = "cursor: pointer; display: list-item";
  picture.style.width = "min(560px, 45vw)";
  picture.onload = () => (panel.hidden = !shown);
  panel.append(title, picture);

  // MLflow changes the address without an event, so it is watched.
  let shown;
  addEventListener("DOMContentLoaded", () => {
    document.body.append(panel);
    setInterval(() => {
      const subject = location.hash.match(/runs\/[0-9a-f]{32}|models\/[^/?]+\/versions\/\d+/)?.[0];
      if (subject === shown) return;
      shown = subject;
      panel.hidden = true;
      if (subject) picture.src = `/venom-fleet/spectrum/${subject}`;
    }, 200);
  });
}
