// Data arrives as scripts, because a page opened from disk may not fetch files.
"use strict";

const received = {};
const filesFolder = new URL(".", document.currentScript.src);

function load(name) {
  return new Promise((resolve, reject) => {
    if (name in received) return resolve(received[name]);
    const script = document.createElement("script");
    script.src = new URL(`${name}.js`, filesFolder);
    script.onload = () => resolve(received[name]);
    script.onerror = () => reject(new Error("This report has been replaced or moved. Reload the page."));
    document.head.append(script);
  });
}
