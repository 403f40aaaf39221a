// The diagram, and the details of what was chosen in it.
const PIXELS_PER_POINT = [1.15, 1.8]; // the least that can be read, and the most that looks right
let scene;
let size = 1;
let nets = []; // on show: each one's element, and its signals' names

function operable(node, label, act) {
  node.prepend(shape("title", {}, label));
  for (const [name, value] of [["role", "button"], ["tabindex", 0], ["aria-label", label]]) {
    node.setAttribute(name, value);
  }
  node.onclick = act;
  node.onkeydown = (event) => {
    if (event.key !== "Enter" && event.key !== " ") return;
    event.preventDefault();
    act();
  };
  return node;
}

const summed = (names) => names[0] + (names.length > 1 ? ` and ${names.length - 1} more` : "");

function show(next) {
  scene = next;
  const drawing = data.drawings[scene.drawing];
  const svg = picture(drawing.svg);
  svg.querySelector("title").remove();
  svg.setAttribute("role", "group");
  for (const child of svg.children) child.setAttribute("aria-hidden", true);
  const stops = []; // for the Tab key, from left to right
  nets = [];
  drawing.nets.forEach((branches, n) => {
    const names = scene.nets[n].map((wire) => data.wires[wire]);
    if (!names.length) return;
    const d = branches.map((points) => `M${points.join("L")}`).join("");
    const paths = ["reach", "tint"].map((name) => shape("path", { class: name, d }));
    const node = shape("g", { class: "net" }, ...paths);
    nets.push([node, names]);
    stops.push([branches[0][0][0], operable(node, `wire ${summed(names)}`, () => chooseWire(names))]);
  });
  drawing.parts.forEach(([x, y, width, height], i) => {
    const things = scene.parts[i].map((thing) => data.things[thing]);
    if (!things.length) return;
    const node = shape("rect", { class: "part", x: x - 1, y: y - 1, width: width + 2, height: height + 2 });
    const opens = "scene" in things[0];
    const label = `${opens ? "open" : "block"} ${summed(things.map((thing) => thing.name))}`;
    stops.push([x, operable(node, label, () => {
      if (opens) return enter(things, 0);
      svg.querySelector(".chosen")?.classList.remove("chosen");
      node.classList.add("chosen");
      describe(things, 0);
      byId("details").scrollIntoView({ block: "nearest" });
    })]);
  });
  svg.append(...stops.sort((a, b) => a[0] - b[0]).map(([, node]) => node));
  byId("drawing").replaceChildren(svg);
  byId("details").hidden = true;
  resize(1);
  showTrail();
  tintWires();
}

function resize(factor) {
  size = factor;
  const [least, most] = PIXELS_PER_POINT.map((pixels) => pixels * data.drawings[scene.drawing].width);
  byId("drawing").firstChild.style.width = `calc(${size} * clamp(${least}px, 100%, ${most}px))`;
}

function showTrail() {
  const steps = [element("b", { tabIndex: -1, ariaCurrent: "location" }, scene.title)];
  for (let at = scene; at.parent !== null; at = data.scenes[at.parent]) {
    const outer = data.scenes[at.parent];
    steps.unshift(button(outer.title, () => go(outer)), "›");
  }
  byId("trail").replaceChildren(...steps);
}

function go(next) {
  show(next);
  byId("trail").lastChild.focus({ preventScroll: true });
}

// Open one of the like subsystems that a box stands for.
function enter(things, chosen) {
  go(data.scenes[things[chosen].scene]);
  describe(things, chosen, enter);
}

function tintWires() {
  const plotted = new Set(panels.map((panel) => panel.signal.name));
  for (const [node, names] of nets) {
    node.classList.toggle("recorded", names.some((name) => signals.has(name)));
    node.classList.toggle("plotted", names.some((name) => plotted.has(name)));
  }
}

function showDetails(heading, ...children) {
  byId("details").replaceChildren(element("div", { className: "bar" }, ...heading), ...children);
  byId("details").hidden = false;
}

// A menu of the copies or signals that one shape stands for. It keeps the focus while it is used.
function alternatives(label, names, chosen, choose) {
  const made = menu(label, names, chosen, (k) => {
    choose(k);
    byId("details").querySelector("select").focus({ preventScroll: true });
  });
  return names.length > 1 ? [made] : [];
}

function chooseWire(names, chosen = Math.max(names.findIndex((name) => signals.has(name)), 0)) {
  const name = names[chosen];
  const others = alternatives("Signal on this wire", names, chosen, (k) => chooseWire(names, k));
  const heading = [element("h2", {}, name), ...others];
  if (signals.has(name)) {
    byId("details").hidden = true;
    if (others.length) showDetails(heading);
    plot(name);
  } else {
    const remedy = data.run
      ? `This signal was not recorded. Name it, or list ${JSON.stringify(name)} in simulate's record.`
      : "This page has no run. Export it with run= to plot its signals.";
    showDetails(heading, element("p", {}, remedy));
    byId("details").scrollIntoView({ block: "nearest" });
  }
}

function written(value) {
  if (typeof value === "number") return figures(value, 10);
  if (Array.isArray(value)) return `[${value.map(written).join(", ")}]`;
  if (typeof value === "boolean") return value ? "True" : "False";
  if (value === null || typeof value === "string") return value ?? "None";
  const { kind, ...rest } = value;
  return `${kind ?? ""}(${Object.entries(rest).map(([k, v]) => `${k}=${written(v)}`).join(", ")})`;
}

function table(title, rows) {
  const cells = ([name, value]) => element("tr", {}, element("th", {}, name), element("td", {}, value));
  return rows.length ? [element("h3", {}, title), element("table", {}, ...rows.map(cells))] : [];
}

function describe(things, chosen, choose = describe) {
  const thing = things[chosen];
  const [kind, summary, equations] = data.kinds[thing.kind];
  const title = element("h2", {}, thing.name, element("span", { className: "soft" }, ` ${kind}`));
  const copies = alternatives("Copy", things.map((t) => t.name), chosen, (k) => choose(things, k));
  const ports = (list) => list.map(([port, wire]) => {
    const name = data.wires[wire];
    return [port, signals.has(name) ? button(name, () => plot(name), { ariaLabel: `Plot ${name}` }) : name];
  });
  const value = (given) => element("div", { className: "value" }, written(given));
  showDetails(
    [title, ...copies],
    summary && element("p", {}, summary),
    thing.formula === null ? "" : picture(data.formulas[thing.formula]),
    equations && element("pre", {}, equations),
    ...table("Parameters", thing.parameters.map(([name, given]) => [name, value(given)])),
    ...table("Inputs", ports(thing.inputs)),
    ...table("Outputs", ports(thing.outputs)),
  );
}

function startDiagram() {
  byId("smaller").onclick = () => resize(size / 1.25);
  byId("larger").onclick = () => resize(size * 1.25);
  document.onkeydown = (event) => {
    if (event.key === "Escape" && scene.parent !== null) go(data.scenes[scene.parent]);
  };
  byId("hint").textContent = [
    data.run && "Click a wire to plot it: blue ones are recorded, and orange ones are plotted.",
    "Click a block for its equation and parameters.",
    data.scenes.length > 1 && "A box with a heavy edge opens, and Esc goes back.",
  ].filter(Boolean).join(" ");
  show(data.scenes[0]);
}
