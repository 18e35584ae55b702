// Sets the page up. It has two views: the list of all runs, and one run, whose UUID then stands in the address.

const byId = (id) => document.getElementById(id);
const report = JSON.parse(byId("data").textContent);
const runsByUuid = new Map([...report.replaced, ...report.runs].map((run) => [run.record.uuid, run]));

// Each run's arrays lie in an element of their own, which is parsed only when the run is shown.
function arraysOf(run) {
  return (run.arrays ??= JSON.parse(byId(`arrays-${run.record.uuid}`)?.textContent ?? "{}"));
}

// The view outlives a reload, where the browser allows it. A page with other runs starts afresh.
function remembered(name, value) {
  const key = `${location.pathname} ${report.runs.length} ${report.runs[0]?.record.uuid} ${name}`;
  try {
    if (value === undefined) return JSON.parse(sessionStorage.getItem(key));
    sessionStorage.setItem(key, JSON.stringify(value));
  } catch {
    return null;
  }
}

// What the reader has unfolded and chosen in the view of a run.
function noteRunView() {
  const view = byId("details");
  const open = [...view.querySelectorAll("details")].map((details) => details.open);
  if (savedRun) remembered(savedRun.record.uuid, { open, chosen: [...view.querySelectorAll("select")].map((select) => select.selectedIndex) });
}

function restoreRunView() {
  const { open = [], chosen = [] } = (savedRun && remembered(savedRun.record.uuid)) ?? {};
  byId("details").querySelectorAll("details").forEach((details, index) => (details.open = Boolean(open[index])));
  chosen.forEach((option, index) => {
    const select = byId("details").querySelectorAll("select")[index]; // A choice may replace the menus after it.
    if (!select || select.selectedIndex === option || option >= select.length) return;
    select.selectedIndex = option;
    select.onchange();
  });
}

// Makes a section show one of its choices at a time. Returns a function that draws the chosen figures again.
function offerChoices(section, figuresOf) {
  if (!section) return () => {};
  const choices = [...section.querySelectorAll(".choice")];
  let chosen = Math.min(remembered(section.id) ?? 0, choices.length - 1);
  const choose = (place = chosen) => {
    remembered(section.id, (chosen = place));
    choices.forEach((choice, index) => (choice.hidden = index !== chosen));
    const runs = choices[chosen].dataset.runs?.split(" ").map((uuid) => runsByUuid.get(uuid));
    const figures = figuresOf(runs ?? report.studies[chosen]).filter(Boolean);
    replaceContent(section.querySelector(".figures"), figures.length ? figures : [html("p", {}, "There is nothing to plot.")]);
  };
  const titles = choices.map((choice) => choice.querySelector("h3").textContent);
  if (choices.length > 1) section.querySelector(".heading").append(menu("Show", titles, chosen, choose));
  choose();
  return choose;
}

function applyFilter({ keepPage = false } = {}) {
  const text = byId("filter").value;
  remembered("filter", text);
  let [passes, problem] = [() => false, null];
  try {
    passes = parseFilter(text);
  } catch (error) {
    if (!(error instanceof FilterError)) throw error;
    problem = error.message;
  }
  for (const table of runTables) {
    table.filter(passes, keepPage ? table.first : 0);
    table.element.closest(".task").hidden = table.matching.length === 0;
  }
  const runs = listedRuns();
  replaceContent(byId("matches"), withCode(problem ?? `${formatNumber(runs.length)} of ${formatNumber(report.runs.length)} runs`));
  byId("filter").setAttribute("aria-invalid", problem !== null);
  byId("matches").classList.toggle("no", problem !== null);
  scatter.draw(runs);
}

function listedRuns() {
  return runTables.flatMap((table) => table.runs);
}

// The runs that an address can mean. It may give a whole UUID or its start, as the terminal's table prints it.
function runsAddressed(address) {
  if (address === "") return report.runs.length === 1 ? report.runs : null;
  if (byId(address)?.closest("#list")) return null;
  return [...runsByUuid.values()].filter((run) => run.record.uuid.startsWith(address.toLowerCase()));
}

function runView(address, runs) {
  const link = (run, text) => run && html("a", { href: `#${run.record.uuid}` }, text);
  const listed = listedRuns();
  const place = runs.length === 1 ? listed.indexOf(runs[0]) : -1;
  const neighbours = place >= 0 && [link(listed[place - 1], "Previous run"), link(listed[place + 1], "Next run")];
  const links = html("nav", { "aria-label": "Other runs" }, html("a", { href: "#runs" }, "← All runs"), neighbours);
  if (runs.length === 1) return [links, runDetails(runs[0])];
  const problem = runs.length ? `Several runs have a UUID that starts with “${address}”` : `This page has no run with the UUID “${address}”`;
  const candidates = runs.slice(0, 20).map((run) => html("li", {}, link(run, `${run.name} · ${run.record.task} · ${run.record.uuid}`)));
  return [links, html("h2", { tabindex: -1 }, problem), html("ul", {}, candidates)];
}

let lastOpened = null;

function showAddress({ moveFocus = true, isLoading = false } = {}) {
  const address = location.hash.slice(1);
  const runs = runsAddressed(address);
  const run = runs?.length === 1 ? runs[0] : null;
  const returning = byId("list").hidden && !runs;
  byId("list").hidden = Boolean(runs);
  noteRunView();
  savedRun = run;
  document.title = [run?.name, "aiida-dfpt-krylov report"].filter(Boolean).join(" · ");
  replaceContent(byId("details"), runs ? runView(address, runs) : []);
  restoreRunView();
  drawFigures(byId("list"));
  if (!moveFocus) return;
  if (runs) {
    scrollTo(0, history.state?.top ?? 0);
    byId("details").querySelector("h2").focus({ preventScroll: true });
    lastOpened = run;
    return;
  }
  // Coming back, the reader finds the list as it was, with the focus on the run that was open.
  const top = history.state?.top;
  if (top != null && (returning || isLoading)) scrollTo(0, top);
  else byId(address)?.scrollIntoView();
  const opened = returning && lastOpened && document.querySelector(`#runs a[href="#${lastOpened.record.uuid}"]`);
  if (opened) opened.focus({ preventScroll: true });
}

function setFrequencyUnit(unit) {
  const top = scrollY;
  frequencyUnit = unit;
  remembered("unit", unit);
  tables.forEach((table) => table.show());
  scatter?.makeMenus();
  if (byId("filter")) applyFilter({ keepPage: true });
  redrawStudy();
  showAddress({ moveFocus: false });
  scrollTo(0, top);
}

// On paper every row and every folded section is shown, and a table wider than the sheet is scaled down.
function preparePrinting() {
  const PRINTED_PIXELS = 660;
  const folded = [...document.querySelectorAll("#details details:not([open])")];
  const firsts = tables.map((table) => table.first);
  folded.forEach((details) => (details.open = true));
  tables.forEach((table) => table.show(0, Infinity));
  const all = [...document.querySelectorAll("table")];
  all.forEach((table) => table.classList.add("measured"));
  const widths = all.map((table) => table.offsetWidth);
  all.forEach((table, index) => {
    table.classList.remove("measured");
    table.style.setProperty("--fit", Math.min(1, PRINTED_PIXELS / widths[index]));
  });
  const restore = () => {
    folded.forEach((details) => (details.open = false));
    tables.forEach((table, index) => table.show(firsts[index]));
  };
  addEventListener("afterprint", restore, { once: true });
}

const isPresent = ({ key }) => report.runs.some((run) => run.record[key] != null);
const storedUnits = new Set(Object.values(report.quantities).filter((one) => one.unit in UNITS_PER_THZ && isPresent(one)).map((one) => one.unit));
frequencyUnit = storedUnits.size > 1 ? AS_STORED : ([...storedUnits][0] ?? "THz");
if (remembered("unit") in UNITS_PER_THZ) frequencyUnit = remembered("unit");
const tables = [...document.querySelectorAll("table")].map((element, index) => new PagedTable(element, `table ${index}`));
const runTables = tables.filter((table) => table.element.closest("#runs"));
const scatter = byId("scatter") && new Scatter(byId("scatter").querySelector(".figures"));
for (const table of tables.filter(({ element }) => element.closest(".task, #strategies"))) {
  const holder = table.element.closest(".task, .choice");
  const onclick = () => download(holder.dataset.task ? `${holder.dataset.task} runs` : fileTitle(holder, "strategies"), "csv", table.csv());
  holder.querySelector(".heading").append(html("button", { onclick }, "Save as CSV"));
}
if (storedUnits.size > 0) {
  const units = [...(storedUnits.size > 1 ? [AS_STORED] : []), ...Object.keys(UNITS_PER_THZ)];
  document.querySelector("header").append(menu("Frequencies in", units, units.indexOf(frequencyUnit), (index) => setFrequencyUnit(units[index])));
}
const redrawStudy = offerChoices(byId("convergence"), convergenceStudyFigures);
offerChoices(byId("strategies"), convergenceFigures);
offerChoices(byId("sizes"), sizeFigures);
if (byId("filter")) {
  byId("filter").value = remembered("filter") ?? "";
  byId("filter").oninput = () => applyFilter();
  byId("filter-help").append(html("p", {}, "Keys: ", html("code", {}, report.keys.join(", "))));
  applyFilter({ keepPage: true });
}
document.documentElement.className = "ready";
history.scrollRestoration = "manual";
showAddress({ isLoading: true });

addEventListener("hashchange", () => showAddress());
addEventListener("resize", () => drawFigures(document));
addEventListener("beforeprint", preparePrinting);
// Any click or key may leave the view, so its position is noted in the browser's history first. So it is after scrolling.
for (const type of ["click", "keydown", "scrollend", "beforeunload"]) {
  addEventListener(type, () => history.state?.top === scrollY || history.replaceState({ top: scrollY }, ""), { capture: true });
}
addEventListener("pagehide", noteRunView);
addEventListener("click", ({ target }) => {
  const filter = target.closest("[data-filter]")?.dataset.filter;
  if (filter != null) {
    byId("filter").value = filter;
    applyFilter();
  }
  const uuid = target.closest("tr[data-uuid]")?.dataset.uuid;
  if (uuid && !target.closest("a") && getSelection().isCollapsed) location.hash = uuid;
});
