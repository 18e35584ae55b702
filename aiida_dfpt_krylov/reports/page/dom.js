// Elements are built from text nodes, never from markup, so a label cannot become HTML.

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) if (value != null) node.setAttribute(name, value);
  node.append(...children.flat(Infinity).filter((child) => child || child === 0));
  return node;
}

function html(tag, attributes = {}, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

const SVG_NAMESPACE = "http://www.w3.org/2000/svg";

function svg(tag, attributes = {}, ...children) {
  return fill(document.createElementNS(SVG_NAMESPACE, tag), attributes, children);
}

function formatNumber(value, digits = 6) {
  if (Number.isInteger(value)) return value.toLocaleString("en");
  const rounded = Number(value.toPrecision(digits));
  return Math.abs(rounded) < 1e-3 ? rounded.toExponential() : String(rounded);
}

// A figure whose picture is drawn for the width that it gets, so that its text keeps its size on any screen.
function figure(title, draw, { wide = false, below = [] } = {}) {
  const canvas = Object.assign(html("div", { class: "canvas" }), { draw });
  return html("figure", { class: wide ? "wide" : null }, html("figcaption", {}, title), canvas, below);
}

function drawFigures(container) {
  const canvases = [...container.querySelectorAll(".canvas")];
  const widths = canvases.map((canvas) => canvas.clientWidth);
  canvases.forEach((canvas, index) => widths[index] && canvas.replaceChildren(canvas.draw(widths[index])));
}
