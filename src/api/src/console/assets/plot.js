// A plot over time, which the server draws to fit.

import { post } from "./api.js";
import { fill, h } from "./dom.js";

/** The server leaves wide margins around the axes. These parts of them hold the labels. */
const ORIGIN = { x: 150, y: 100 };
const KEPT = { left: 40, right: 8, top: 10, bottom: 26 };

/** The only markup that is ever parsed. The server makes it from numbers alone. */
const policy = globalThis.trustedTypes?.createPolicy("plot", { createHTML: (text) => text });

export function plot(title, legend = []) {
  const [value, area] = [h("span.soft"), h("div.area")];
  const keys = legend.map((name) => h("span.key", name));
  const element = h(
    "figure.plot",
    h("figcaption", h("strong", title), h("span.grows", keys), value),
    area,
  );

  async function show(summary, figures) {
    fill(value, summary);
    const { clientWidth: width, clientHeight: height } = area;
    if (!width) return;
    const size = [width - KEPT.left - KEPT.right, height - KEPT.top - KEPT.bottom];
    const top = Math.max(figures.top, ...figures.lines.flat().map(([, it]) => it * 1.15));
    const text = await post("/console/plot", { ...figures, top, size }).catch(() => null);
    if (!text) return;
    const parsed = new DOMParser().parseFromString(
      policy?.createHTML(text) ?? text,
      "image/svg+xml",
    );
    const picture = parsed.documentElement;
    picture.setAttribute(
      "viewBox",
      [ORIGIN.x - KEPT.left, ORIGIN.y - KEPT.top, width, height].join(" "),
    );
    picture.setAttribute("aria-hidden", "true");
    fill(area, picture);
  }
  return { element, show };
}
