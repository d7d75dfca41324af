// A line chart of the last two minutes, in SVG.

const WIDTH = 360;
const HEIGHT = 120;
const MARGIN = 38;
const POINTS = 120;

/** @param {number} value */
export const compact = (value) =>
  value.toLocaleString("en", { notation: "compact", maximumSignificantDigits: 3 });

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 */
function shape(tag, attributes, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  element.textContent = text;
  return element;
}

export class Chart {
  /**
   * @param {HTMLElement} place
   * @param {Record<string, string>} series The class that colours each, by its name.
   */
  constructor(place, series) {
    this.place = place;
    this.series = Object.entries(series);
    /** @type {number[][]} */
    this.samples = [];
  }

  /** @param {number[]} values One for each series. */
  add(values) {
    this.samples = [...this.samples.slice(1 - POINTS), values];
    const highest = Math.max(1, ...this.samples.flat());
    const step = 10 ** Math.floor(Math.log10(highest));
    const top = 2 * step * Math.ceil(highest / step / 2);
    const span = Math.max(this.samples.length, POINTS / 4) - 1;
    const x = (/** @type {number} */ index) =>
      WIDTH - ((this.samples.length - 1 - index) / span) * (WIDTH - MARGIN);
    const y = (/** @type {number} */ value) => HEIGHT - 6 - (value / top) * (HEIGHT - 14);

    const svg = shape("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, "aria-hidden": "true" });
    for (const level of [0, top / 2, top]) {
      svg.append(
        shape("line", { x1: MARGIN, x2: WIDTH, y1: y(level), y2: y(level) }),
        shape("text", { x: MARGIN - 6, y: y(level) + 3, "text-anchor": "end" }, compact(level)),
      );
    }
    const legend = Object.assign(document.createElement("p"), { className: "legend" });
    this.series.forEach(([name, className], series) => {
      const points = this.samples.map((sample, index) => `${x(index)},${y(sample[series])}`);
      svg.append(shape("polyline", { class: className, points: points.join(" ") }));
      const textContent = `● ${name} ${compact(values[series])}`;
      legend.append(Object.assign(document.createElement("span"), { className, textContent }));
    });
    this.place.replaceChildren(svg, legend);
  }
}
