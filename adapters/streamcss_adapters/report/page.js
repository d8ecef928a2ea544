// Draws the filled table: all of it as a picture, and a window of it in numbers.
"use strict";
const byId = (id) => document.getElementById(id);
if (byId("data")) showTable(JSON.parse(byId("data").textContent));

// As `number` in printable.py.
function text(value, digits) {
  if (Number.isNaN(value)) return "";
  if (!Number.isFinite(value)) return value < 0 ? "-∞" : "∞";
  const [mantissa, power] = value.toExponential(digits - 1).split("e").map(Number);
  if (power < -4 || power >= 12) {
    return `${mantissa}×10${[...String(power)].map((x) => "⁰¹²³⁴⁵⁶⁷⁸⁹"[x] ?? "⁻").join("")}`;
  }
  const maximumFractionDigits = Math.max(digits - 1 - power, 0);
  return (value || 0).toLocaleString("en-US", { maximumFractionDigits });
}

function showTable({ rows, cols, alike, chosen, logCols, byColumn, noun, unit, ...packed }) {
  const { scale, signs, open, aside } = packed;
  const bytes = (text) => Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const numbers = new DataView(bytes(packed.numbers).buffer), flags = bytes(packed.measured);
  const size = rows.length * cols.length, at = (row, col) => row * cols.length + col;
  const number = (cell, part = 0) => scale * numbers.getFloat32(4 * (part * size + cell), true);
  const isMeasured = (cell) => (flags[cell >> 3] >> (7 - (cell & 7))) & 1;
  const reached = (cell, part) => (open[part * size + cell] ?? "").replace("=", "");
  const sign = (cell, part = 0) => (isMeasured(cell) ? signs[cell] ?? "" : reached(cell, part));
  const height = Math.min(rows.length, 16), widest = Math.min(cols.length, 14);
  const asGiven = [rows, cols].map((labels) => [...labels.keys()]);
  let [rowAt, colAt] = asGiven; // which row, and which column, is drawn at each place
  let top = 0, left = 0, width = widest;

  // The ends leave out the outermost hundredth, so that one large value does not pale the rest.
  function range(cells, isLog) {
    const fits = (value) => Number.isFinite(value) && (!isLog || value > 0);
    const values = Float64Array.from(cells, (cell) => number(cell)).filter(fits).sort();
    const margin = Math.floor(values.length / 100);
    const [low = 0, high = 0] = [values[margin], values.at(-1 - margin)];
    return { low, high, isLog, less: values[0] < low, more: values.at(-1) > high };
  }
  const overall = byColumn ? null : range(Array(size).keys(), logCols.length > 0);
  const ranges = cols.map(
    (_, col) => overall ?? range(rows.map((_, row) => at(row, col)), logCols.includes(col)),
  );
  const blue = (share) => [247 - 216 * share, 250 - 152 * share, 253 - 85 * share];

  function shade(row, col) {
    const cell = at(row, col), { low, high, isLog } = ranges[col];
    if (Number.isNaN(number(cell)) || (byId("only").checked && !isMeasured(cell))) return null;
    const value = Math.min(Math.max(number(cell), low), high);
    return (isLog ? Math.log(value / low) / Math.log(high / low) : (value - low) / (high - low)) || 0;
  }
  function colourOf(row, col) {
    const share = shade(row, col);
    return at(row, col) in aside ? [244, 177, 131] : share === null ? [205, 205, 205] : blue(share);
  }

  function element(name, content, className = "") {
    const made = Object.assign(document.createElement(name), { className });
    made.append(...content);
    return made;
  }

  function drawOverview() {
    const image = new ImageData(cols.length, rows.length);
    rowAt.forEach((row, y) =>
      colAt.forEach((col, x) => image.data.set([...colourOf(row, col), 255], 4 * at(y, x))),
    );
    const mark = (col) => {
      const made = element("i", [], "key-chosen");
      made.style.left = `${(100 * (colAt.indexOf(col) + 0.5)) / cols.length}%`;
      return made;
    };
    byId("marks").replaceChildren(...chosen.map(mark));
    Object.assign(byId("overview"), { width: cols.length, height: rows.length });
    byId("overview").getContext("2d").putImageData(image, 0, 0);
  }

  function cellElement(row, col) {
    const cell = at(row, col), share = shade(row, col);
    const shown = aside[cell] ?? (share === null ? "" : sign(cell) + text(number(cell), 3));
    const made = element("td", [shown], cell in aside ? "aside" : isMeasured(cell) ? "measured" : "");
    made.style.background = `rgb(${colourOf(row, col)})`;
    made.style.color = share > 0.6 ? "#fff" : "";
    made.onmousemove = (event) => tell(event, row, col);
    return made;
  }

  // With as many columns as there is room for, so that none is cut off.
  function moveTo(y, x, centred = false) {
    const room = byId("cells").parentNode;
    for (width = widest; width > 0; width--) {
      top = Math.min(Math.max(y - centred * (height >> 1), 0), rows.length - height);
      left = Math.min(Math.max(x - centred * (width >> 1), 0), cols.length - width);
      drawWindow();
      if (width === 1 || room.scrollWidth <= room.clientWidth) return;
    }
  }

  function drawWindow() {
    const across = colAt.slice(left, left + width), down = rowAt.slice(top, top + height);
    const heading = (col) =>
      element("th", [element("span", [cols[col]])], chosen.includes(col) ? "chosen" : "");
    const line = (row) =>
      element("tr", [element("th", [rows[row]]), ...across.map((col) => cellElement(row, col))]);
    byId("cells").replaceChildren(
      element("thead", [element("tr", [element("th", []), ...across.map(heading)])]),
      element("tbody", down.map(line)),
    );
    const share = (count, labels) => `${(100 * count) / labels.length}%`;
    Object.assign(byId("frame").style, {
      top: share(top, rows), height: share(height, rows),
      left: share(left, cols), width: share(width, cols),
    });
  }

  function tell(event, row, col) {
    const cell = at(row, col), tip = byId("tip");
    const [value, low, high] = [0, 1, 2].map((part) => sign(cell, part) + text(number(cell, part), 4));
    const predicted = value ? `predicted ${value}${unit}\n90% interval ${low} to ${high}` : "no value";
    const measured = `measured ${sign(cell)}${text(number(cell), 6)}${unit}`;
    let words = isMeasured(cell) && value ? measured : predicted;
    if (cell in aside) words = `measured ${aside[cell]}${unit}, which looks wrong\nset aside, and not used`;
    tip.textContent = `${rows[row]} · ${cols[col]}\n${words}`;
    tip.hidden = false;
    tip.style.left = `${Math.max(Math.min(event.clientX + 14, innerWidth - tip.offsetWidth - 20), 0)}px`;
    tip.style.top = `${Math.max(event.clientY - tip.offsetHeight - 10, 0)}px`;
  }

  function pointedAt(event) {
    const box = byId("overview").getBoundingClientRect();
    const place = (share, { length }) => Math.min(Math.max(Math.floor(share * length), 0), length - 1);
    return [
      place((event.clientY - box.top) / box.height, rows),
      place((event.clientX - box.left) / box.width, cols),
    ];
  }

  function redraw() {
    [rowAt, colAt] = byId("alike").checked ? alike : asGiven;
    drawOverview();
    moveTo(top, left);
  }

  byId("map").onmousemove = (event) => {
    const [y, x] = pointedAt(event);
    tell(event, rowAt[y], colAt[x]);
  };
  byId("map").onclick = (event) => moveTo(...pointedAt(event), true);
  byId("map").onmouseleave = byId("cells").onmouseleave = () => (byId("tip").hidden = true);
  byId("only").onchange = byId("alike").onchange = redraw;
  window.onresize = matchMedia("print").onchange = () => moveTo(top, left);
  byId("find").oninput = ({ target }) => {
    const wanted = target.value.toLowerCase();
    for (const fits of [(name) => name === wanted, (name) => name.includes(wanted)]) {
      const [row, col] = [rows, cols].map((all) => all.findIndex((x) => fits(x.toLowerCase())));
      if (row >= 0) return moveTo(rowAt.indexOf(row), left);
      if (col >= 0) return moveTo(top, colAt.indexOf(col));
    }
  };
  const bar = element("i", []), { low, high, isLog, less, more } = overall ?? {};
  bar.style.background = `linear-gradient(to right, rgb(${blue(0)}), rgb(${blue(1)}))`;
  const beyond = (more ? " or more" : "") + (isLog ? " (log scale)" : "");
  const ends = overall
    ? [text(low, 3) + (less ? " or less" : ""), text(high, 3) + unit + beyond]
    : ["low", `high, within each ${noun}`];
  byId("scale").append(element("span", [ends[0], bar, ends[1]]));
  redraw();
}
