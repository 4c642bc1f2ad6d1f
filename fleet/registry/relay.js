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
  // The spectrum has a strip of the window to itself, below MLflow's page, so that it covers nothing.
  const style = document.createElement("style");
  style.textContent = `
    body:has(> #spectrum:not([hidden])) { display: flex; flex-direction: column; height: 100vh; }
    body:has(> #spectrum:not([hidden])) > #root { flex: 1; min-height: 0; height: auto; overflow: auto; }
    #spectrum { padding: 4px 12px; background: #fff; color: #111; border-top: 1px solid #d5dae0; }
    #spectrum summary { cursor: pointer; display: list-item; font: 13px sans-serif; }
    #spectrum img { display: block; margin: auto; max-width: 100%; max-height: 28vh; }`;
  picture.onload = () => (panel.hidden = !shown);
  panel.append(title, picture);

  // MLflow changes the address without an event, so it is watched.
  let shown;
  addEventListener("DOMContentLoaded", () => {
    document.body.append(style, panel);
    setInterval(() => {
      const subject = location.hash.match(/runs\/[0-9a-f]{32}|models\/[^/?]+\/versions\/\d+/)?.[0];
      if (subject === shown) return;
      shown = subject;
      panel.hidden = true;
      if (subject) picture.src = `/venom-fleet/spectrum/${subject}`;
    }, 200);
  });
}
