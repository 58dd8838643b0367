// Whatever comes from a stream reaches the page through textContent alone.
"use strict";

const POLL_MS = 200, PATIENCE_MS = 2000;
// In the picture's units, in which the head's electrodes lie within a radius of HEAD.
const HEAD = 420, LARGEST = 62, SMALLEST_BAD = 24, SMALLEST_NAMED = 17;
const MOST_FIXES = 3, LONGEST_NAME = 10;
const SILENT = {
  tone: "unknown",
  headline: "No news from gpubad",
  advice: "It has ended, or it is held up. Nothing here is current.",
  fixes: [],
  trace: null,
};
const byId = (id) => document.getElementById(id);
let chosen = null, last = { electrodes: [], source: "", left_out: "" }, drawn = {};

function add(parent, tag, attributes = {}, text = "") {
  const space = tag === "svg" ? byId("head").namespaceURI : parent.namespaceURI;
  const element = parent.appendChild(document.createElementNS(space, tag));
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return element;
}

function choosable(element, row) {
  const choose = () => { chosen = chosen === row ? null : row; };
  element.setAttribute("tabindex", 0);
  element.addEventListener("pointerdown", choose);
  element.addEventListener("keydown", (event) => event.key === "Enter" && choose());
}

// Electrodes without a place form a grid, under the head if there is one.
function arrange(electrodes) {
  const placed = electrodes.filter((own) => own.place), loose = electrodes.filter((own) => !own.place);
  const spots = new Map(placed.map((own) => [own.row, [HEAD * own.place[0], -HEAD * own.place[1]]]));
  const across = Math.max(placed.length ? 10 : 1, Math.ceil(Math.sqrt(loose.length)));
  const cell = 1000 / across, top = placed.length ? 500 : -500;
  loose.forEach((own, at) => spots.set(own.row, [
    -500 + cell * (at % across + 0.5), top + cell * (Math.floor(at / across) + 0.5),
  ]));
  const all = [...spots.values()];
  const gaps = all.map((a) => Math.min(...all.map((b) => a === b ? 1000 : Math.hypot(a[0] - b[0], a[1] - b[1]))));
  const gap = gaps.sort((a, b) => a - b)[Math.floor(gaps.length / 5)];
  const radius = placed.length ? Math.min(LARGEST, 0.46 * gap) : 0.33 * cell;
  return { spots, radius, onHead: placed.length > 0, bottom: top + cell * Math.ceil(loose.length / across) };
}

// Without the words that all names begin with, as in "EXG Channel 1".
function shortened(name, electrodes) {
  const words = name.slice(0, name.lastIndexOf(" ") + 1);
  const own = electrodes.every((other) => other.name.startsWith(words)) ? name.slice(words.length) : name;
  return own.length > LONGEST_NAME ? `…${own.slice(1 - LONGEST_NAME)}` : own;
}

function drawHead(electrodes, ranks) {
  const head = byId("head"), { spots, radius, onHead, bottom } = arrange(electrodes);
  head.replaceChildren();
  head.setAttribute("viewBox", `-510 -530 1020 ${bottom + 550}`);
  head.dataset.layout = onHead ? "head" : "grid";
  if (onHead) {
    add(head, "circle", { class: "outline", r: 470 });
    add(head, "path", { class: "outline", d: "M-50,-467 0,-522 50,-467" });
    add(head, "text", { class: "side", x: -450, y: -440 }, "L");
    add(head, "text", { class: "side", x: 450, y: -440 }, "R");
  }
  // The bad ones last, so that nothing covers them.
  for (const own of electrodes.toSorted((a, b) => (a.state === "bad") - (b.state === "bad"))) {
    const group = add(head, "g", {
      class: own.state, transform: `translate(${spots.get(own.row)})`, "data-row": own.row, role: "button",
    });
    add(group, "title", {}, `${own.name}: ${own.state}`);
    drawElectrode(group, shortened(own.name, electrodes), own.state, radius, ranks[own.row]);
    choosable(group, own.row);
  }
}

function drawElectrode(group, name, state, radius, rank) {
  if (state === "bad") {
    const half = Math.max(SMALLEST_BAD, 0.9 * radius), size = Math.min(56, Math.max(34, half));
    add(group, "circle", { class: "ring", r: 1.42 * half + 4 });
    add(group, "rect", { class: "mark", x: -half, y: -half, width: 2 * half, height: 2 * half });
    add(group, "text", { "font-size": (rank > 99 ? 1 : 1.4) * half }, rank);
    add(group, "text", { class: "name", y: half + 0.55 * size, "font-size": size }, name);
    return;
  }
  add(group, "circle", { class: "ring", r: radius + 6 });
  add(group, "circle", { class: "mark", r: radius });
  const size = radius * Math.min(0.8, 2.6 / name.length);
  if (radius >= SMALLEST_NAMED) add(group, "text", { "font-size": size }, name);
}

function drawFixes(fixes) {
  const list = byId("fixes");
  list.replaceChildren();
  fixes.slice(0, MOST_FIXES).forEach((fix, at) => {
    const item = add(list, "li");
    add(item, "span", { class: "rank" }, at + 1);
    const title = add(item, "p");
    for (const part of ["names", "what"]) add(title, "span", { class: part }, fix[part]);
    add(item, "p", { class: "how" }, fix.how);
    choosable(item, fix.rows[0]);
  });
  const sayTheRest = () => {
    const rest = fixes.slice(list.children.length).map((own) => own.names);
    byId("more").textContent = rest.length ? `Then ${rest.join(", ")}` : "";
  };
  for (sayTheRest(); list.scrollHeight > list.clientHeight && list.children.length > 1; sayTheRest()) {
    list.lastChild.remove();
  }
}

function drawTraces(trace, electrodes) {
  byId("traces").replaceChildren();
  byId("scale").textContent = trace ? trace.scale : "";
  (trace ? trace.lanes : []).forEach(({ row, values }, at) => {
    const lane = add(byId("traces"), "div"), { name } = electrodes.find((own) => own.row === row);
    add(lane, "span", {}, at ? `${name}, its neighbour` : name);
    const d = values.map(([low, high], x) => low === null ? "" :
      `${x && values[x - 1][0] !== null ? "L" : "M"}${x},${-low}V${-high}`).join("");
    add(add(lane, "svg", { viewBox: `0 -1.05 ${values.length} 2.1`, preserveAspectRatio: "none" }), "path", { d });
  });
}

// Only what has changed is drawn again, so that a click or the focus is not lost.
function whenChanged(part, content, draw) {
  const now = JSON.stringify(content);
  if (drawn[part] !== now) draw();
  drawn[part] = now;
}

function show(state) {
  const ranks = Object.fromEntries(state.fixes.flatMap((fix, at) => fix.rows.map((row) => [row, at + 1])));
  whenChanged("cap", [state.tone, state.headline, state.advice], () => {
    byId("cap").className = state.tone;
    document.title = byId("headline").textContent = state.headline;
    byId("advice").textContent = state.advice;
  });
  byId("source").textContent = state.source + (state.left_out && `. Left out: ${state.left_out}`);
  drawTraces(state.trace, state.electrodes);
  whenChanged("head", [state.electrodes, ranks], () => drawHead(state.electrodes, ranks));
  whenChanged("fixes", [state.fixes, state.advice, !state.trace, innerWidth, innerHeight], () => drawFixes(state.fixes));
  for (const group of byId("head").querySelectorAll("g")) {
    group.classList.toggle("chosen", Number(group.dataset.row) === state.trace?.lanes[0].row);
  }
}

async function poll() {
  try {
    const reply = await fetch(`state?row=${chosen}`, { signal: AbortSignal.timeout(PATIENCE_MS) });
    last = await reply.json();
    if (last.stale) throw new Error("The verdict is old.");
    show(last);
  } catch {
    show({ ...last, ...SILENT, electrodes: last.electrodes.map((own) => ({ ...own, state: "unknown" })) });
  } finally {
    setTimeout(poll, POLL_MS);
  }
}

poll();
