// Builds elements from text nodes, never from markup, so that a user's label cannot become HTML.

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node[name] = value;
    else if (value != null) node.setAttribute(name, value);
  }
  node.append(...children.flat(Infinity).filter((child) => child || child === 0));
  return node;
}

function html(tag, attributes = {}, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

function svg(tag, attributes = {}, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

// A labelled <select>. `onchange` gets the index of the chosen option.
function menu(label, options, chosen, onchange) {
  const select = html("select", { "aria-label": label }, options.map((text) => html("option", {}, text)));
  select.selectedIndex = chosen;
  select.onchange = () => onchange(select.selectedIndex);
  return html("label", {}, label, " ", select);
}

// A message, with what it quotes in backticks set as code.
function withCode(text) {
  return text.split(/`([^`]+)`/).map((part, index) => (index % 2 ? html("code", {}, part) : part));
}

function capitalised(text) {
  return text.replace(/^[a-z]/, (letter) => letter.toUpperCase());
}

// A picture with its caption and the buttons that save it. `draw(width)` returns an <svg> for the width at hand, so
// that text keeps its size on any screen. `columns()` returns the numbers behind it, each column with its title first.
function figure(title, { draw, columns, wide = false, legend = [], note, controls }) {
  const canvas = Object.assign(html("div", { class: "canvas" }), { draw });
  const image = () => standaloneImage({ title, draw, columns, legend, note });
  const caption = captionWithButtons(title, {
    SVG: () => download(fileTitle(canvas, title), "svg", image()),
    PNG: async () => download(fileTitle(canvas, title), "png", await asPng(image())),
    CSV: () => download(fileTitle(canvas, title), "csv", csvOfColumns(columns())),
  });
  const entries = legend.map(([name, colour, dashed]) => html("span", {}, html("i", { class: dashed ? "dashed" : null, style: `color: ${colour}` }), name));
  return html(
    "figure",
    { class: wide ? "wide" : null, "aria-label": title },
    caption,
    controls && html("div", { class: "controls" }, controls),
    canvas,
    entries.length > 0 && html("div", { class: "legend" }, entries),
    note && html("p", {}, note),
  );
}

function captionWithButtons(title, savers) {
  const button = ([kind, onclick]) => html("button", { onclick, "aria-label": `Save as ${kind}: ${title}` }, kind);
  return html("figcaption", {}, html("b", {}, title), html("span", { class: "save" }, Object.entries(savers).map(button)));
}

// Draws the pictures in `container` that are new or whose width has changed.
function drawFigures(container) {
  const canvases = [...container.querySelectorAll(".canvas")];
  const widths = canvases.map((canvas) => canvas.clientWidth); // all at once, which costs a single layout
  canvases.forEach((canvas, index) => widths[index] && widths[index] !== canvas.drawnWidth && redraw(canvas, widths[index]));
}

function redraw(canvas, width = canvas.drawnWidth) {
  canvas.drawnWidth = width;
  canvas.replaceChildren(canvas.draw(width));
}

function picture(title, width, height, ...children) {
  return svg("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": title }, children);
}

function replaceContent(container, children) {
  container.replaceChildren();
  drawFigures(fill(container, {}, children));
}
