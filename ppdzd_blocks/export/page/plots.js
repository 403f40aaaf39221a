// The plots. They share one window of time and one cursor.
// Okabe and Ito's colours, as in the library's other plots.
const COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#222222", "#882255"];
const MARGIN = { l: 64, r: 10, t: 4, b: 24 };
const MOST_BINS = 10000; // in one plot, over all its channels: more would make zooming slow
const FEWEST_BINS = 40;
const BIN_WIDTH = 2; // pixels
const THIN = 0.005; // of the plot's range: a band this thin lies within the line
const OFFSET_FROM = 1e4; // times its range: an axis further from zero counts from a base
const NEAR = 0.5; // of the signal's range: a limit further away would flatten the plot
const panels = [];
let span; // the times (start, stop) on show
let cursor; // a time
let canPlot; // a promise of the rows' times and of plotly

const own = (values, channel) => values[values.length > 1 ? channel : 0];
const wholeRun = () => [edges[0], edges.at(-1) > edges[0] ? edges.at(-1) : edges[0] + 1];

class Panel {
  // `columns` are the signal's channels that have this unit.
  constructor(signal, channels, columns, unit) {
    Object.assign(this, { signal, channels, columns, shown: columns });
    const words = [signal.label, unit && `(${unit})`].filter(Boolean).join(" ");
    const texts = [`all ${columns.length} channels`, ...columns.map((i) => this.nameOf(i))];
    this.menu = menu(`Channels of ${signal.name}`, texts, 0, (k) => {
      this.shown = k ? [columns[k - 1]] : columns;
      this.draw();
    });
    this.menu.hidden = columns.length === 1;
    this.legend = element("ul", { className: "legend" });
    this.canvas = element("div");
    this.line = element("div", { className: "cursor" });
    this.plot = element("div", { className: "plot", tabIndex: 0 }, this.canvas, this.line);
    Object.assign(this.plot, { role: "application", ariaLabel: `Plot of ${signal.name}` });
    this.plot.onkeydown = steer;
    this.plot.onpointermove = this.plot.onpointerdown = (event) => this.point(event);
    const heading = element("h2", {}, signal.name, element("span", { className: "soft" }, ` ${words}`));
    const close = button("×", () => this.close(), { ariaLabel: `Close the plot of ${signal.name}` });
    const bar = element("div", { className: "bar" }, heading, this.menu, close);
    this.node = element("div", { className: "panel" }, bar, this.legend, this.plot);
  }

  nameOf(i) {
    const { name, channels } = this.signal;
    return channels[i] ?? (this.channels.length > 1 ? `${name}[${i}]` : name);
  }

  colourOf(i) {
    return COLOURS[this.columns.indexOf(i) % COLOURS.length];
  }

  // Show those of these channels that it has, or else all.
  pick(wanted) {
    const picked = wanted.filter((i) => this.columns.includes(i));
    this.shown = picked.length ? picked : this.columns;
    const isAll = this.shown.length === this.columns.length;
    this.menu.selectedIndex = isAll ? 0 : picked.length === 1 ? this.columns.indexOf(picked[0]) + 1 : -1;
  }

  // The channels of one colour are one trace with gaps, which plotly draws far faster.
  traces() {
    const room = this.plot.clientWidth / BIN_WIDTH;
    const most = Math.max(Math.min(MOST_BINS / this.shown.length, room), FEWEST_BINS);
    const everyBin = this.shown.map((i) => binned(this.channels[i], span, most));
    const least = everyBin.flat().reduce((y, bin) => Math.min(y, bin.low), Infinity);
    const greatest = everyBin.flat().reduce((y, bin) => Math.max(y, bin.high), -Infinity);
    const [lines, bands] = [new Map(), new Map()];
    const add = (traces, colour, style, ...stretches) => {
      if (!traces.has(colour)) traces.set(colour, { x: [], y: [], mode: "lines", ...style });
      const { x, y } = traces.get(colour);
      for (const [bins, key, places] of stretches) {
        for (const bin of bins) {
          for (const share of places) {
            x.push(bin.start + share * (bin.stop - bin.start));
            y.push(bin[key]);
          }
        }
      }
      x.push(null);
      y.push(null);
    };
    this.shown.forEach((i, k) => {
      const [colour, bins] = [this.colourOf(i), everyBin[k]];
      // Where single rows can be told apart, each is drawn over all of its time.
      const places = bins.length < most / 2 ? [0, 1] : [0.5];
      const line = { color: colour, width: 1.3, simplify: false };
      add(lines, colour, { line }, [bins, "mean", this.channels[i].hasBand ? [0.5] : places]);
      if (bins.some((bin) => bin.high - bin.low > THIN * (greatest - least))) {
        const style = { fill: "toself", fillcolor: `${colour}40`, line: { ...line, width: 0 } };
        const back = [[...bins].reverse(), "low", [...places].reverse()];
        add(bands, colour, style, [bins, "high", places], back);
      }
    });
    return [[...bands.values(), ...lines.values()], least, greatest];
  }

  limits(least, greatest) {
    const { limits, lower, upper } = this.signal;
    const colours = new Map(lower.length || upper.length ? [] : limits.map((y) => [y, "#555"]));
    for (const i of this.shown) {
      for (const y of [own(lower, i), own(upper, i)]) colours.set(y, colours.has(y) ? "#555" : this.colourOf(i));
    }
    const reach = NEAR * (greatest - least || Math.abs(least));
    return [...colours]
      .filter(([y]) => Number.isFinite(y) && y >= least - reach && y <= greatest + reach)
      .map(([y, color]) => ({
        x: span, y: [y, y], mode: "lines", line: { color, width: 1, dash: "dash" },
      }));
  }

  async draw() {
    const [traces, least, greatest] = this.traces();
    const lines = [...traces, ...this.limits(least, greatest)];
    // The axis neither magnifies rounding errors, nor has labels too long for the margin.
    const middle = (least + greatest) / 2;
    const digits = Math.max(...this.shown.map((i) => this.channels[i].digits));
    const half = Math.abs(middle) * 10 ** (1 - digits);
    const height = Math.max(greatest - least, 2 * half);
    this.base = Math.abs(middle) > OFFSET_FROM * height ? Number(figures(middle, digits)) : 0;
    lines.push({ x: span, y: [middle - half, middle + half], mode: "lines", opacity: 0 });
    if (this.base) for (const line of lines) line.y = line.y.map((y) => (y === null ? y : y - this.base));
    const axis = { gridcolor: "#e8ebef", zeroline: false, exponentformat: "power" };
    const layout = {
      margin: MARGIN,
      font: { size: 11 },
      showlegend: false,
      hovermode: false,
      xaxis: { ...axis, range: [...span], ticksuffix: " s" },
      yaxis: { ...axis, fixedrange: true },
    };
    const options = { displayModeBar: false, showTips: false, doubleClick: false };
    const isNew = !this.canvas.on;
    await Plotly.react(this.canvas, lines, layout, options);
    if (isNew) {
      this.canvas.on("plotly_doubleclick", () => zoom(wholeRun()));
      this.canvas.on("plotly_relayout", (change) => {
        if (Object.keys(change).some((key) => key.startsWith("xaxis.range"))) {
          zoom(this.canvas.layout.xaxis.range);
        }
      });
    }
    this.read();
  }

  point(event) {
    const { left, width } = this.plot.getBoundingClientRect();
    const share = (event.clientX - left - MARGIN.l) / (width - MARGIN.l - MARGIN.r);
    moveCursor(span[0] + share * (span[1] - span[0]));
  }

  // Write the values under the cursor. Of many channels, the highest and the lowest.
  read() {
    const row = rowAt(cursor);
    const share = (cursor - span[0]) / (span[1] - span[0]);
    this.line.style.left = `calc(${MARGIN.l}px + ${share} * (100% - ${MARGIN.l + MARGIN.r}px))`;
    let listed = this.shown.map((i) => [i, ""]);
    if (listed.length > COLOURS.length) {
      const order = [...this.shown].sort((a, b) => this.channels[a].mean[row] - this.channels[b].mean[row]);
      listed = [[order.at(-1), "highest: "], [order[0], "lowest: "]];
    }
    this.legend.replaceChildren(...listed.map(([i, rank]) => {
      const { mean, low, high, digits } = this.channels[i];
      const [value, from, to] = [mean, low, high].map((values) => figures(values[row], digits));
      const swatch = element("i");
      swatch.style.background = this.colourOf(i);
      const band = listed.length <= 2 && from !== to ? ` from ${from} to ${to}` : "";
      const more = element("span", { className: "soft" }, band);
      return element("li", {}, swatch, rank + this.nameOf(i), element("b", {}, value), more);
    }));
    if (this.base) this.legend.append(element("li", { className: "soft" }, `axis: add ${this.base}`));
  }

  close() {
    panels.splice(panels.indexOf(this), 1);
    Plotly.purge(this.canvas);
    this.node.remove();
    byId("add").focus({ preventScroll: true });
    tintWires();
  }
}

// Plot a signal, or bring its plot into view. Each unit has a plot of its own.
async function plot(name, wanted = [], { reveal = true } = {}) {
  const signal = signals.get(name);
  if (!signal) return;
  await canPlot;
  const channels = await (signal.rows ??= channelsOf(signal));
  const unitOf = (i) => own(signal.units, i) ?? signal.unit;
  const made = [...new Set(count(channels.length).map(unitOf))].map((unit) => {
    const columns = count(channels.length).filter((i) => unitOf(i) === unit);
    let panel = panels.find((p) => p.signal === signal && p.columns[0] === columns[0]);
    if (!panel) {
      panels.push((panel = new Panel(signal, channels, columns, unit)));
      byId("plots")[reveal ? "prepend" : "append"](panel.node);
    }
    panel.pick(wanted);
    return panel;
  });
  await Promise.all(made.map((panel) => panel.draw()));
  tintWires();
  if (!reveal) return;
  for (const panel of panels) panel.node.classList.toggle("latest", made.includes(panel));
  made[0].node.scrollIntoView({ block: "nearest" });
}

function zoom([start, stop]) {
  const [first, last] = wholeRun();
  const shortest = (last - first) / edges.length;
  const length = clamp(stop - start, shortest, last - first);
  const from = clamp((start + stop - length) / 2, first, last - length);
  span = [from, from + length];
  moveCursor(cursor);
  for (const panel of panels) panel.draw();
}

function magnify(factor, about) {
  zoom(span.map((time) => about + (time - about) / factor));
}

function moveCursor(time) {
  cursor = clamp(time, ...span);
  const row = rowAt(cursor);
  const [start, stop] = [edges[row], edges[row + 1]].map((t) => figures(t, 6));
  byId("time").value = start === stop ? `t = ${start} s` : `t = ${start} to ${stop} s`;
  for (const panel of panels) panel.read();
}

function steer(event) {
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  const length = span[1] - span[0];
  const way = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  const row = rowAt(cursor);
  if (way && event.shiftKey) zoom(span.map((time) => time + (way * length) / 4));
  else if (way) moveCursor(cursor + way * Math.max(length / 100, edges[row + 1] - edges[row]));
  else if (event.key === "Home" || event.key === "End") moveCursor(span[+(event.key === "End")]);
  else if (event.key === "+" || event.key === "=") magnify(2, cursor);
  else if (event.key === "-") magnify(0.5, cursor);
  else if (event.key === "0") zoom(wholeRun());
  else return;
  event.preventDefault();
}

async function startPlots() {
  const loaded = new Promise((done) => document.addEventListener("DOMContentLoaded", done));
  canPlot = Promise.all([unpack(data.run.edges, Float64Array), loaded]).then(([times]) => {
    edges = times;
    span = wholeRun();
    moveCursor(span[1]);
  });
  await canPlot;
  const middle = () => (span[0] + span[1]) / 2;
  byId("zoom-in").onclick = () => magnify(2, middle());
  byId("zoom-out").onclick = () => magnify(0.5, middle());
  byId("zoom-all").onclick = () => zoom(wholeRun());
  const [add, names] = [byId("add"), [...signals.keys()]];
  for (const text of ["Plot a signal…", ...names]) add.append(new Option(text));
  add.onchange = () => {
    plot(names[add.selectedIndex - 1]);
    add.selectedIndex = 0;
  };
  for (const name of data.run.shown) await plot(name, [], { reveal: false });
  let width = byId("plots").clientWidth;
  new ResizeObserver(() => {
    if (width === byId("plots").clientWidth) return;
    width = byId("plots").clientWidth;
    for (const panel of panels) Plotly.Plots.resize(panel.canvas).then(() => panel.draw());
  }).observe(byId("plots"));
}
