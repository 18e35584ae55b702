// Saves figures and tables as files that open without the page.

const MEDIA_TYPES = { csv: "text/csv", svg: "image/svg+xml", png: "image/png" };
const SAVED_WIDTH = 720;
const SPELLED_OUT = { Γ: "Gamma", ε: "epsilon", α: "alpha", "∞": "inf" };

// The run on show, if there is one. Its name heads a saved image, and it starts the name of a file.
let savedRun = null;

// A figure's title, after what it is a figure of: the run, or the choice that its section shows.
function fileTitle(element, title) {
  const choice = element.closest("section")?.querySelector(".choice:not([hidden]) h3")?.textContent;
  return [savedRun && `${savedRun.name} pk${savedRun.record.pk}`, choice, title].filter(Boolean).join(" ");
}

function download(title, ending, content) {
  // Outside a UTF-8 locale, a browser gives every name with other letters up for "download".
  const plain = title.replace(/./gu, (letter) => SPELLED_OUT[letter] ?? letter).normalize("NFKD");
  const stem = plain.replace(/\p{M}/gu, "").replace(/[^A-Za-z0-9]+/g, "_").replace(/^_|_$/g, "").slice(-150) || "report";
  // Without a byte-order mark, Excel does not read a CSV file as UTF-8.
  const href = URL.createObjectURL(new Blob([ending === "csv" ? "\ufeff" : "", content], { type: MEDIA_TYPES[ending] }));
  html("a", { href, download: `${stem}.${ending}` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

function csvOfRows(rows) {
  const cell = (value) => {
    if (value == null) return "";
    // A spreadsheet would evaluate text that starts like a formula.
    const text = typeof value === "string" ? value.replace(/^(?=\s*[=+\-@])/, "'") : JSON.stringify(value);
    return /[",\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
  };
  return rows.map((row) => `${row.map(cell).join(",")}\r\n`).join("");
}

function csvOfColumns(columns) {
  const length = Math.max(...columns.map((column) => column.length));
  return csvOfRows(Array.from({ length }, (_, row) => columns.map((column) => column[row])));
}

// The text of an SVG file with the figure's title, legend, note and styles, and with its numbers as CSV in <metadata>.
function standaloneImage({ title, draw, columns, legend, note }) {
  const plot = draw(SAVED_WIDTH);
  const plotHeight = Number(plot.getAttribute("viewBox").split(" ")[3]);
  let [x, y] = [10, plotHeight + 48];
  const entries = legend.map(([name, colour, dashed]) => {
    const width = 40 + 6.5 * name.length;
    if (x > 10 && x + width > SAVED_WIDTH) [x, y] = [10, y + 16];
    x += width;
    const place = { transform: `translate(${x - width} ${y})`, style: `color: ${colour}` };
    return svg("g", place, svg("path", { class: dashed ? "curve dashed" : "curve", d: "M0 -4h16" }), svg("text", { x: 21 }, name));
  });
  if (!legend.length) y -= 16;
  const lines = (note?.match(/\S.{0,110}(?=\s|$)/g) ?? []).map((line) => svg("text", { x: 10, y: (y += 16) }, line));
  const heading = [savedRun?.name, title].filter(Boolean).join(": ");
  const image = svg(
    "svg",
    { width: SAVED_WIDTH + 20, height: y + 12, viewBox: `-10 0 ${SAVED_WIDTH + 20} ${y + 12}` },
    svg("title", {}, heading),
    svg("metadata", {}, csvOfColumns(columns())),
    svg("rect", { x: -10, width: "100%", height: "100%", fill: "#fff" }),
    svg("text", { class: "title", x: 10, y: 20 }, heading),
    svg("g", { transform: "translate(0 30)" }, [...plot.childNodes]),
    entries,
    lines,
  );
  stylesToAttributes(image);
  // XML forbids most control characters, and a label may hold some.
  return new XMLSerializer().serializeToString(image).replace(/[\0-\x08\v\f\x0e-\x1f]/g, " ");
}

// Inkscape and librsvg know no CSS variables, and editors lose style sheets. So each element gets plain attributes.
function stylesToAttributes(image) {
  const [root, ...rules] = document.getElementById("figure-style").sheet.cssRules;
  const resolved = (value) => value.replace(/var\((--[\w-]+)\)/g, (_, name) => root.style.getPropertyValue(name).trim());
  for (const { selectorText, style } of rules) {
    const declared = [...style].map((name) => [name, resolved(style.getPropertyValue(name))]).filter(([, value]) => value);
    const drawing = declared.filter(([name]) => !name.startsWith("font") || ["font-size", "font-family", "font-weight"].includes(name));
    image.querySelectorAll(selectorText).forEach((element) => fill(element, Object.fromEntries(drawing), []));
  }
  for (const element of [...image.querySelectorAll("*")].reverse()) {
    const colour = element.closest('[style*="color"]')?.getAttribute("style").match(/color: ([^;]+)/)[1];
    for (const name of ["fill", "stroke"]) {
      const value = element.getAttribute(name);
      if (value) element.setAttribute(name, resolved(/^currentcolor$/i.test(value) ? (colour ?? "#000") : value));
    }
    if (element.hasAttribute("style")) element.setAttribute("style", resolved(element.getAttribute("style")));
    if (element.hasAttribute("href")) element.setAttributeNS("http://www.w3.org/1999/xlink", "xlink:href", element.getAttribute("href"));
  }
}

async function asPng(svgText) {
  const image = html("img", { src: `data:image/svg+xml,${encodeURIComponent(svgText)}` });
  await image.decode();
  const canvas = html("canvas", { width: 3 * image.width, height: 3 * image.height });
  canvas.getContext("2d").drawImage(image, 0, 0, canvas.width, canvas.height);
  return new Promise((resolve) => canvas.toBlob(resolve));
}
