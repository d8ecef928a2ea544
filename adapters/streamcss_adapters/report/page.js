// Draws the filled table: all of it as a picture, and a window of it in numbers.
"use strict";
const byId = (id) => document.getElementById(id);
if (byId("data")) showTable(JSON.parse(byId("data").textContent));

function showTable({ rows, cols, chosen, byColumn, scale, signs = {}, ...packed }) {
  const bytes = (text) => Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const numbers = new DataView(bytes(packed.numbers).buffer), flags = bytes(packed.measured);
  const size = rows.length * cols.length, at = (row, col) => row * cols.length + col;
  const number = (cell, part = 0) => scale * numbers.getFloat32(4 * (part * size + cell), true);
  const isMeasured = (cell) => (flags[cell >> 3] >> (7 - (cell & 7))) & 1;
  const sign = (cell) => (isMeasured(cell) && signs[cell]) || "";
  const height = Math.min(rows.length, 16), width = Math.min(cols.length, 14);
  let top = 0, left = 0;

  function text(value, digits) {
    if (Number.isNaN(value)) return "";
    const rounded = Number(value.toPrecision(digits)), size = Math.abs(rounded);
    return size && (size < 1e-3 || size >= 1e7) ? rounded.toExponential() : String(rounded);
  }

  // The ends leave out the outermost hundredth, so that one large value does not pale the rest.
  function range(cells) {
    const values = Float64Array.from(cells, (cell) => number(cell)).filter(Number.isFinite).sort();
    const margin = Math.floor(values.length / 100);
    return [values[margin], values[values.length - 1 - margin]];
  }
  const overall = byColumn ? null : range(Array(size).keys());
  const ranges = cols.map((_, col) => overall ?? range(rows.map((_, row) => at(row, col))));
  const blue = (share) => [247 - 216 * share, 250 - 152 * share, 253 - 85 * share];

  function shade(row, col) {
    const cell = at(row, col), [low, high] = ranges[col];
    if (Number.isNaN(number(cell)) || (byId("only").checked && !isMeasured(cell))) return null;
    return Math.min(Math.max((number(cell) - low) / (high - low || 1), 0), 1);
  }
  const colour = (share) => (share === null ? [205, 205, 205] : blue(share));

  function element(name, content, className = "") {
    const made = Object.assign(document.createElement(name), { className });
    made.append(...content);
    return made;
  }

  function drawOverview() {
    const image = new ImageData(cols.length, rows.length);
    rows.forEach((_, row) =>
      cols.forEach((_, col) => image.data.set([...colour(shade(row, col)), 255], 4 * at(row, col))),
    );
    Object.assign(byId("overview"), { width: cols.length, height: rows.length });
    byId("overview").getContext("2d").putImageData(image, 0, 0);
  }

  function cellElement(row, col) {
    const cell = at(row, col), share = shade(row, col);
    const shown = share === null ? "" : sign(cell) + text(number(cell), 3);
    const made = element("td", [shown], isMeasured(cell) ? "measured" : "");
    made.style.background = `rgb(${colour(share)})`;
    made.style.color = share > 0.6 ? "#fff" : "";
    made.onmousemove = (event) => tell(event, row, col);
    return made;
  }

  function moveTo(row, col) {
    top = Math.min(Math.max(row, 0), rows.length - height);
    left = Math.min(Math.max(col, 0), cols.length - width);
    const across = Array.from({ length: width }, (_, step) => left + step);
    const down = Array.from({ length: height }, (_, step) => top + step);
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
    const [value, low, high] = [0, 1, 2].map((part) => text(number(cell, part), 4));
    const predicted = value ? `predicted ${value}\n90% interval ${low} to ${high}` : "no value";
    const words = isMeasured(cell) ? `measured ${sign(cell)}${text(number(cell), 6)}` : predicted;
    tip.textContent = `${rows[row]} · ${cols[col]}\n${words}`;
    tip.hidden = false;
    tip.style.left = `${Math.min(event.clientX + 14, innerWidth - tip.offsetWidth - 20)}px`;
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

  byId("map").onmousemove = (event) => tell(event, ...pointedAt(event));
  byId("map").onclick = (event) => {
    const [row, col] = pointedAt(event);
    moveTo(row - (height >> 1), col - (width >> 1));
  };
  byId("map").onmouseleave = byId("cells").onmouseleave = () => (byId("tip").hidden = true);
  byId("only").onchange = () => (drawOverview(), moveTo(top, left));
  byId("find").oninput = ({ target }) => {
    const wanted = target.value.toLowerCase();
    for (const fits of [(name) => name === wanted, (name) => name.includes(wanted)]) {
      const [row, col] = [rows, cols].map((all) => all.findIndex((x) => fits(x.toLowerCase())));
      if (row >= 0 || col >= 0) return row >= 0 ? moveTo(row, left) : moveTo(top, col);
    }
  };
  const bar = element("i", []), ends = overall?.map((end) => text(end, 3)) ?? ["low", "high"];
  bar.style.background = `linear-gradient(to right, rgb(${blue(0)}), rgb(${blue(1)}))`;
  byId("scale").append(ends[0], bar, ends[1], byColumn ? " within each column" : "");
  drawOverview();
  moveTo(0, 0);
}
