"use strict";
// Row 0 is the knee. Names reach the page only as text nodes, or through `literal` or `drawn3d`.

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const { names, f } = data;
const MOST_LINES = 150, MOST_MARKERS = 1000, CELLS = 45, FEW_ROWS = 8, MOST_ROWS = 200, STOPS = 200;

const everything = f.map((_, row) => row);
const signs = data.maximize.map((more) => (more ? -1 : 1));
const extreme = (pick) => names.map((_, i) => f.reduce((a, row) => pick(a, row[i]), f[0][i]));
const least = extreme(Math.min), most = extreme(Math.max);
const share = (row, i) => (f[row][i] - least[i]) / (most[i] - least[i] || 1);
const regret = (row, i) => (signs[i] > 0 ? share(row, i) : 1 - share(row, i)) * (most[i] > least[i]);
const loosest = names.map((_, i) => (signs[i] > 0 ? most[i] : least[i]));
const state = { limits: [...loosest], allowed: everything, chosen: 0 };

const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();
const literal = (text) => text.replace(/[&<>]/g, (sign) => `&#${sign.charCodeAt(0)};`);
// The 3-D axes decode no entities, but do read tags. A word joiner, which has no width, breaks those.
const drawn3d = (text) => text.replaceAll("<", "<\u2060");
const short = (value) => String(Number(value.toPrecision(5)));
const lowest = (rows, cost) => rows.reduce((a, b) => (cost(b) < cost(a) ? b : a));

function add(parent, tag, properties) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

// Plots

function layers() {
  const allowed = new Set(state.allowed);
  const kind = (row) => (!allowed.has(row) ? "outside" : data.near[row] ? "near" : "front");
  const size = f.length > 400 ? 6 : 7;
  return [
    ...["outside", "front", "near"].map((name) => ({
      name, size, rows: everything.filter((row) => row > 0 && kind(row) === name),
    })),
    { name: "knee", size: 18, symbol: "star", rows: [0] },
    { name: "chosen", size: 24, symbol: "circle-open", rows: [state.chosen] },
  ];
}

// Of the markers that would hide each other, one is drawn.
function thinned(layer, axes) {
  const cell = (row) => axes.map((i) => Math.round(CELLS * share(row, i))).join();
  const rows = [...new Map(layer.rows.map((row) => [cell(row), row])).values()];
  return f.length > MOST_MARKERS ? { ...layer, rows } : layer;
}

function markers({ name, rows, size, symbol }, axes) {
  const trace = {
    name, mode: "markers", customdata: rows, hoverinfo: name === "chosen" ? "skip" : "text",
    text: rows.map((row) => tips[row]),
    marker: { color: colour(name), size, symbol, line: { width: name === "chosen" ? 2 : 0 } },
  };
  axes.forEach((i, axis) => (trace["xyz"[axis]] = rows.map((row) => f[row][i])));
  return trace;
}

function lines({ name, rows, symbol }) {
  const drawn = rows.filter((_, k) => k % Math.ceil(rows.length / MOST_LINES) === 0);
  const along = (value) => drawn.flatMap((row) => [...names.map((_, i) => value(row, i)), null]);
  return {
    name, x: along((_, i) => i), y: along(share), customdata: along((row) => row),
    text: along((row) => tips[row]), hoverinfo: "text", mode: "lines", opacity: symbol ? 1 : 0.5,
    line: { color: colour(name), width: symbol ? 3 : 0.7, dash: name === "chosen" ? "dot" : "solid" },
  };
}

const tips = f.map((row) => row.map((value, i) => `${literal(names[i])}: ${short(value)}`).join("<br>"));
const axis = (i, escape = literal) => ({ title: { text: escape(names[i]) }, automargin: true, zeroline: false });

function plot(id, traces, layout) {
  const shared = { showlegend: false, hovermode: "closest", margin: { t: 24, r: 8, b: 40, l: 50 } };
  return Plotly.react(id, traces, { ...shared, ...layout }, { responsive: true, displayModeBar: false });
}

function draw() {
  const shown = layers(), pair = [byId("across").selectedIndex, byId("up").selectedIndex];
  plot("plane", shown.map((layer) => markers(thinned(layer, pair), pair)), {
    xaxis: axis(pair[0]), yaxis: axis(pair[1]), uirevision: pair.join(),
  });
  if (names.length === 2) return;
  if (byId("kind").value === "space") {
    const solid = (layer) => ({ ...layer, size: layer.size / 2, symbol: layer.symbol?.replace("star", "diamond") });
    plot("whole", shown.map((layer) => ({ ...markers(solid(layer), [0, 1, 2]), type: "scatter3d" })), {
      scene: {
        xaxis: axis(0, drawn3d), yaxis: axis(1, drawn3d), zaxis: axis(2, drawn3d), aspectmode: "cube",
        camera: { eye: { x: 1.75, y: 1.35, z: 0.6 }, center: { z: -0.15 } },
      },
      margin: { t: 0, r: 0, b: 0, l: 0 }, uirevision: "space",
    });
    return;
  }
  const ends = [[least, 0, "top"], [most, 1, "bottom"]];
  plot("whole", shown.map(lines), {
    xaxis: {
      tickvals: names.map((_, i) => i), ticktext: names.map(literal), automargin: true,
      range: [-0.3, names.length - 0.7], zeroline: false, fixedrange: true,
    },
    yaxis: { visible: false, range: [-0.08, 1.08], fixedrange: true },
    margin: { t: 8, r: 8, b: 40, l: 8 },
    annotations: ends.flatMap(([values, y, yanchor]) =>
      values.map((value, x) => ({ x, y, yanchor, text: short(value), showarrow: false }))),
  });
}

// Controls

const moves = (rows, i) => short(rows[state.chosen][i]) !== short(rows[0][i]);

function compare(body, labels, rows, order, remark) {
  body.replaceChildren();
  for (const i of order.slice(0, MOST_ROWS)) {
    const line = add(body, "tr"), choice = rows[state.chosen][i], change = choice - rows[0][i];
    const cell = moves(rows, i) ? `${change > 0 ? "+" : ""}${Number(change.toPrecision(3))}${remark(change, i)}` : "same";
    add(line, "th", { scope: "row", textContent: labels[i] });
    for (const textContent of [short(choice), short(rows[0][i]), cell]) add(line, "td", { textContent });
  }
}

// First those that differ from the knee's, then those that are not zero; in a long list, largest first.
function variableOrder() {
  const choice = data.x[state.chosen], knee = data.x[0];
  const group = knee.map((value, i) => (moves(data.x, i) ? 0 : value ? 1 : 2));
  const size = knee.map((value, i) => (knee.length > FEW_ROWS) * Math.abs(group[i] ? value : choice[i] - value));
  return [...knee.keys()].sort((i, j) => group[i] - group[j] || size[j] - size[i]);
}

let pending = false;
function choose(row) {
  const { allowed } = state;
  state.chosen = row;
  Object.assign(byId("walk"), { max: allowed.length - 1, value: allowed.indexOf(row), disabled: allowed.length < 2 });
  byId("walk").ariaValueText = names.map((name, i) => `${name} ${short(f[row][i])}`).join(", ");
  byId("count").textContent = !allowed.length ? "No point meets all these limits."
    : `${allowed.length} of ${f.length} points meet your limits.${allowed.includes(row) ? "" : " Your choice does not."}`;
  byId("balanced").disabled = byId("download").disabled = !allowed.length;
  compare(byId("objectives"), names, f, [...names.keys()], (change, i) => (change * signs[i] < 0 ? " better" : " worse"));
  compare(byId("variables"), data.variables, data.x, variableOrder(), () => "");
  if (!pending) requestAnimationFrame(() => ((pending = false), draw()));
  pending = true;
}

function filter() {
  const across = byId("across").selectedIndex;
  const meets = (row) => state.limits.every((limit, i) => signs[i] * (f[row][i] - limit) <= 0);
  const fromKnee = (row) => Math.hypot(...names.map((_, i) => share(row, i) - share(0, i)));
  state.allowed = everything.filter(meets).sort((a, b) => f[a][across] - f[b][across]);
  const keeps = !state.allowed.length || (state.picked && meets(state.chosen));
  choose(keeps ? state.chosen : lowest(state.allowed, fromKnee));
}

function pick(row) {
  state.picked = true;
  if (row !== state.chosen) choose(row);
}

const setters = names.map((name, i) => {
  const line = add(byId("limits"), "div", { className: "limit" });
  const text = `${name} at ${signs[i] > 0 ? "most" : "least"}`;
  add(line, "label", { htmlFor: `limit-${i}`, textContent: text });
  const slider = add(line, "input", { id: `limit-${i}`, type: "range", min: 0, max: STOPS });
  const box = add(line, "input", { type: "number", step: "any", ariaLabel: text });
  const set = (limit, source) => {
    state.limits[i] = limit;
    if (source !== slider) slider.value = (STOPS * (limit - least[i])) / (most[i] - least[i] || 1);
    if (source !== box) box.value = short(limit);
    slider.ariaValueText = short(limit);
  };
  slider.oninput = () => {
    const part = slider.value / STOPS;
    set((1 - part) * least[i] + part * most[i], slider);
    filter();
  };
  box.oninput = () => {
    set(box.value === "" ? loosest[i] : box.valueAsNumber, box);
    filter();
  };
  return set;
});

function reset() {
  setters.forEach((set, i) => set(loosest[i]));
  state.picked = false;
  filter();
}

function download() {
  const quoted = [...data.headings, "knee", "sub-front"].map((text) => `"${text.replaceAll('"', '""')}"`);
  const rows = state.allowed.map((row) => [...f[row], ...data.x[row], +(row === 0), +data.near[row]]);
  // Spreadsheets read UTF-8 only when it is marked.
  const text = `\ufeff${[quoted, ...rows].map((cells) => cells.join()).join("\r\n")}\r\n`;
  const href = URL.createObjectURL(new Blob([text], { type: "text/csv" }));
  Object.assign(document.createElement("a"), { href, download: "front.csv" }).click();
}

document.title = byId("title").textContent = `Trading off ${new Intl.ListFormat("en-GB").format(names)}`;
byId("verdict").textContent = data.verdict;
for (const textContent of data.notes) add(byId("notes"), "li", { textContent });
for (const textContent of data.holds) add(byId("holds"), "li", { textContent });
byId("held").hidden = !data.holds.length;
byId("details").open = names.length <= 3;
byId("omitted").textContent = data.omitted ? `The ${data.omitted} variables that vary least are left out.`
  : data.variables.length > MOST_ROWS ? "The CSV has the other variables." : "";
byId("axes").hidden = byId("second").hidden = names.length === 2;
["across", "up"].forEach((id, selectedIndex) => {
  for (const textContent of names) add(byId(id), "option", { textContent });
  Object.assign(byId(id), { selectedIndex, onchange: filter });
});
if (names.length === 3 && document.createElement("canvas").getContext("webgl")) {
  add(byId("kind"), "option", { value: "space", textContent: "in 3-D", selected: f.length <= 2500 });
}
byId("kind").onchange = draw;
byId("walk").oninput = () => pick(state.allowed[byId("walk").value]);
byId("balanced").onclick = () => pick(lowest(state.allowed, (row) => Math.max(...names.map((_, i) => regret(row, i)))));
byId("reset").onclick = reset;
byId("download").onclick = download;
reset();
draw();
for (const id of ["plane", "whole"]) byId(id).on?.("plotly_click", ({ points }) => pick(points[0].customdata));
