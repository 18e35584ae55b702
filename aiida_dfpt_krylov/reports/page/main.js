const { runs, mostPictured } = JSON.parse(document.getElementById("data").textContent);

function place(container, children) {
  container.replaceChildren();
  drawFigures(fill(container, {}, children));
}

// A section that shows one set of runs at a time.
function offerChoices(section, figuresOf) {
  if (!section) return;
  const choices = [...section.querySelectorAll(".choice")];
  const choose = (chosen) => {
    choices.forEach((choice, index) => (choice.hidden = index !== chosen));
    place(section.querySelector(".figures"), figuresOf(choices[chosen].dataset.runs.split(" ").map((uuid) => runs[uuid])));
  };
  if (choices.length > 1) {
    const titles = choices.map((choice) => choice.querySelector("h3"));
    const select = html("select", { "aria-label": "What to show" }, titles.map((title) => html("option", {}, title.textContent)));
    titles.forEach((title) => title.remove());
    select.onchange = () => choose(select.selectedIndex);
    section.querySelector(".heading").append(select);
  }
  choose(0);
}

// The address holds the UUID of the run on show, so that a link to it can be shared.
function showRun(fallback) {
  const uuid = location.hash.slice(1);
  const asked = Object.hasOwn(runs, uuid) && runs[uuid];
  const details = document.getElementById("details");
  if (asked || fallback) place(details, runDetails(asked || fallback, mostPictured));
  if (asked) details.scrollIntoView();
}

const runTable = document.querySelector("#runs table");
for (const table of document.querySelectorAll("table")) {
  enliven(table, table === runTable ? document.querySelector("#runs input") : null);
}
offerChoices(document.getElementById("strategies"), convergenceFigures);
offerChoices(document.getElementById("sizes"), sizeFigures);
document.documentElement.classList.remove("loading");
drawFigures(document);
const allRuns = Object.values(runs);
showRun(allRuns.findLast((run) => run.record.converged) ?? allRuns.at(-1));

addEventListener("hashchange", () => showRun());
addEventListener("click", ({ target }) => {
  const uuid = target.closest("tr[data-uuid]")?.dataset.uuid;
  if (!uuid || !getSelection().isCollapsed) return;
  if (location.hash === `#${uuid}`) showRun();
  else location.hash = uuid;
});
addEventListener("resize", () => drawFigures(document));
