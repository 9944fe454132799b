// One output's plots, drawn when they are asked for. Text enters the page only as text nodes.
"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
// A line for each row. Parsing thousands of them would hold up the page, so each waits for its click.
const plotLines = document.getElementById("plots").textContent.split("\n");
const withPlots = row => ({ ...row, plots: JSON.parse(plotLines[data.rows.indexOf(row)]) });
const BLUE = "#0072b2", ORANGE = "#e69f00", GREEN = "#009e73", GREY = "#555", PALE = "#e3e3e3";
const SCHEME_COLOURS = { weeks: ORANGE, months: BLUE, years: GREEN, jackknife: "#1c1c1c" };
const MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];
const FRAME = { width: 290, height: 160, left: 48, right: 14, top: 8, bottom: 34 };

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== null) node.setAttribute(name, value);
  }
  node.append(...children.flat(Infinity).filter(child => child !== null));
  return node;
}
const html = (tag, attributes = {}, ...children) =>
  filled(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

function short(value, digits = 6) {
  const size = Math.abs(value);
  const notation = size && (size < 1e-4 || size >= 1e15) ? "scientific" : size >= 1e4 ? "compact" : "standard";
  return value.toLocaleString("en", { notation, maximumSignificantDigits: digits }).replace("-", "−");
}

function roundTicks(low, high) {
  const power = 10 ** Math.floor(Math.log10((high - low) / 4));
  const step = power * [1, 2, 5, 10].find(each => each * power >= (high - low) / 4.5);
  const first = Math.ceil(low / step - 1e-9);
  const count = Math.min(Math.floor(high / step + 1e-9) - first + 1, 6);
  return Array.from({ length: count }, (_, i) => (first + i) * step + 0).map(at => [at, short(at)]);
}

// An axis that holds `values`, with a little room at each end that is not 0.
function axis(label, values, ticks = null) {
  const known = values.filter(Number.isFinite);
  const least = Math.min(...known), most = Math.max(...known);
  const room = 0.05 * (most - least || Math.abs(most) || 1);
  const low = least === 0 ? 0 : least - room, high = most + room;
  return { label, low, high, ticks: ticks ?? roundTicks(low, high) };
}

// `draw` gets the marks that a chart can hold, which take the data's own numbers.
function chart(title, caption, across, up, draw) {
  const { width, height, left, right, top, bottom } = FRAME, base = height - bottom;
  const x = value => left + (width - left - right) * (value - across.low) / (across.high - across.low);
  const y = value => base - (base - top) * (value - up.low) / (up.high - up.low);
  const marks = {
    line: (points, stroke, dash = null) => svg("polyline", {
      points: points.map(([a, b]) => `${x(a)},${y(b)}`).join(" "),
      fill: "none", stroke, "stroke-width": 1.4, "stroke-dasharray": dash,
    }),
    dot: (a, b, fill) => svg("circle", { cx: x(a), cy: y(b), r: 3, fill }),
    box: (a0, a1, b0, b1, fill) => svg("rect", {
      x: x(a0), y: y(b1), width: x(a1) - x(a0), height: y(b0) - y(b1), fill,
    }),
    level: (b, stroke) => marks.line([[across.low, b], [across.high, b]], stroke, "4 3"),
  };
  const text = (words, a, b, anchor, transform = null) =>
    svg("text", { x: a, y: b, "text-anchor": anchor, transform }, words);
  const picture = svg("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": title,
    fill: GREY, "font-size": 11, "font-family": "sans-serif" },
    draw(marks),
    svg("path", { d: `M${left},${top}V${base}H${width - right}`, fill: "none", stroke: GREY }),
    across.ticks.map(([at, words]) => text(words, x(at), base + 13, "middle")),
    up.ticks.map(([at, words]) => text(words, left - 4, y(at) + 4, "end")),
    text(across.label, (left + width - right) / 2, height - 5, "middle"),
    text(up.label, -(top + base) / 2, 10, "middle", "rotate(-90)"));
  return html("figure", {}, html("figcaption", {}, html("strong", {}, `${title}. `), caption), picture,
    html("button", { class: "link on-screen", "data-svg": title }, "Save as SVG"));
}

const withUnit = (quantity, row) => row.unit ? `${quantity} (${row.unit})` : quantity;

function histogram(row) {
  const { low, high, counts } = row.plots.histogram, step = (high - low) / counts.length;
  const up = axis(data.draws.noun, [0, Math.max(4, ...counts)]);
  return chart("Spread", `The ${data.draws.noun}, with the estimate in orange.`,
    axis(row.unit, [low, high, row.point]), up, marks => [
      counts.map((n, i) => marks.box(low + i * step, low + (i + 1) * step, 0, n, "#4d9cc9")),
      row.point === null ? null : marks.line([[row.point, 0], [row.point, up.high]], ORANGE),
    ]);
}

function diagnostic(row) {
  const { sigmas, errors, band } = row.plots;
  const points = data.lengths
    .map((each, i) => ({ ...each, at: Math.log(each.hours / 24), sigma: sigmas[i], error: 2 * errors[i] }))
    .filter(each => each.sigma !== null);
  const reach = Math.max(...points.map(each => each.at)) - Math.min(...points.map(each => each.at));
  const ticks = [];
  for (const each of [...points].sort((a, b) => b.at - a.at)) {
    if (ticks.every(([at]) => at - each.at > 0.13 * reach)) ticks.push([each.at, each.label]);
  }
  const across = axis("length solved", points.map(each => each.at), ticks);
  const up = axis(withUnit("σ", row), [0, ...points.map(each => each.sigma + each.error), ...band ?? []]);
  const schemes = [...new Set(points.map(each => each.scheme))];
  const key = schemes.map(scheme => {
    const word = html("span", {}, `●\u00a0${scheme} `);
    word.style.color = SCHEME_COLOURS[scheme];
    return word;
  });
  const caption = [`The standard error σ should be the same at each length${band ? ", and inside the grey band of the single years" : ""}. `, key];
  return chart("Check", caption, across, up, marks => [
    band ? [marks.box(across.low, across.high, band[0], band[2], PALE), marks.level(band[1], GREY)] : null,
    schemes.map(scheme => marks.line(
      points.filter(each => each.scheme === scheme).map(each => [each.at, each.sigma]), SCHEME_COLOURS[scheme])),
    points.map(({ at, sigma, error, scheme }) => [
      marks.line([[at, Math.max(sigma - error, 0)], [at, sigma + error]], SCHEME_COLOURS[scheme]),
      marks.dot(at, sigma, SCHEME_COLOURS[scheme]),
    ]),
  ]);
}

function requiredLength(row) {
  const { weather, parameters } = row.plots, now = data.pointYears;
  const sigma = years => Math.hypot(parameters, weather * Math.sqrt(now / years));
  const curve = Array.from({ length: 46 }, (_, i) => now * (0.5 + i / 10)).map(n => [n, sigma(n)]);
  return chart("Required length", "The standard error σ with more years. These results are in orange.",
    axis("years", [0, 5 * now]), axis(withUnit("σ", row), [0, curve[0][1]]), marks => [
      marks.line(curve, BLUE), marks.dot(now, sigma(now), ORANGE),
      parameters ? marks.level(parameters, GREY) : null,
    ]);
}

function convergence(row) {
  const sigmas = row.plots.convergence, { counts, noun } = data.draws;
  return chart("Convergence", `σ from the first ${noun} alone.`,
    axis(noun, [0, ...counts]), axis(withUnit("σ", row), [0, 1.3 * sigmas.at(-1), ...sigmas]), marks => [
      marks.level(sigmas.at(-1), GREY), marks.line(counts.map((k, i) => [k, sigmas[i]]), BLUE),
    ]);
}

function singleYears(row) {
  const points = data.singleYears.map((year, i) => [year, row.plots.yearly[i]]).filter(each => each[1] !== null);
  const across = axis("year", data.singleYears);
  across.ticks = across.ticks.filter(([at]) => Number.isInteger(at)).map(([at]) => [at, `${at}`]);
  return chart("Single years", "Each year solved alone, with the estimate in orange.",
    across, axis(row.unit, [row.point, ...points.map(each => each[1])]), marks => [
      row.point === null ? null : marks.level(row.point, ORANGE),
      points.map(([year, value]) => marks.dot(year, value, BLUE)),
    ]);
}

// Red raises the output and blue lowers it. Months and years each have their own scale.
function calendar(row) {
  const { months, years, words } = row.plots.influence;
  const cell = (effects, index, kind) => {
    const steps = effects.steps[index];
    if (steps === null) return html("td", { class: kind });
    const value = short(steps * effects.step, 2), marked = effects.marked.includes(index);
    const node = html("td", { class: marked ? `${kind} marked` : kind, title: `${value} ${row.unit}` },
      marked || kind === "year" ? value : null);
    // What may be noise is faint, lest the largest of it look like a cause.
    const depth = Math.abs(steps) / data.influence.steps * (marked || data.influence.exact ? 1 : 0.3);
    node.style.background = `rgb(${steps > 0 ? "230 100 50" : "60 150 210"} / ${depth})`;
    return node;
  };
  const names = months ? MONTHS : [];
  const table = html("table", { class: "calendar" },
    html("thead", {}, html("tr", {}, html("th"), names.map(name => html("th", { class: "month" }, name)), html("th", {}, "year"))),
    html("tbody", {}, data.influence.years.map((year, i) => html("tr", {},
      html("th", {}, year), names.map((_, month) => cell(months, 12 * i + month, "month")), cell(years, i, "year")))));
  if (!months) table.style.width = "9rem";
  const key = `Red raises it and blue lowers it${row.unit ? `, in ${row.unit}` : ""}. `
    + (data.influence.exact ? "" : "Bold cells stand out from the noise.");
  return html("figure", {},
    html("figcaption", {}, html("strong", {}, "Weather. "), words), table, html("figcaption", {}, key));
}

function plotsOf(row) {
  const plots = row.plots;
  if (!plots) return html("p", { class: "note" }, "There is nothing to plot, because the output does not vary.");
  return [
    html("div", { class: "charts" },
      plots.histogram ? histogram(row) : null,
      plots.sigmas ? diagnostic(row) : null,
      plots.yearly ? singleYears(row) : null,
      plots.weather && !row.doubted ? requiredLength(row) : null,
      plots.convergence ? convergence(row) : null),
    plots.influence ? calendar(row) : null,
  ];
}
