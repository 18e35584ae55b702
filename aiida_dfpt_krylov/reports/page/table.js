// Sorting, filtering and paging. Only the rows on show are in the document.

const collator = new Intl.Collator("en", { numeric: true });

// Empty cells go last in either direction.
function sortRows(rows, column, sign) {
  const keyed = rows.map((row) => {
    const cell = row.cells[column];
    return [cell.dataset.value ? Number(cell.dataset.value) : cell.textContent, row];
  });
  const order = ([a], [b]) => {
    if (a === "" || b === "") return (a === "") - (b === "");
    return sign * (typeof a === "number" ? a - b : collator.compare(a, b));
  };
  return keyed.sort(order).map(([, row]) => row);
}

// Tasks fill different columns, so a filter on one task leaves a much narrower table.
function hideEmptyColumns(table, matching) {
  const empty = [...table.tHead.rows[0].cells].map((_, column) => matching.every((row) => !row.cells[column].textContent));
  for (const row of table.rows) [...row.cells].forEach((cell, column) => (cell.hidden = matching.length > 0 && empty[column]));
}

function enliven(table, search) {
  const body = table.tBodies[0];
  let rows = [...body.rows];
  let first = 0;
  const pageRows = Number(table.dataset.pageRows ?? rows.length);
  const text = (row) => [row.dataset.uuid, ...[...row.cells].map((cell) => cell.textContent)].join(" ").toLowerCase();
  const texts = search && new Map(rows.map((row) => [row, text(row)]));
  const [back, place, forth] = [html("button", {}, "Previous"), html("span"), html("button", {}, "Next")];

  function show(from) {
    const words = search?.value.toLowerCase().split(/\s+/) ?? [];
    const matching = rows.filter((row) => words.every((word) => texts.get(row).includes(word)));
    first = from;
    const last = Math.min(first + pageRows, matching.length);
    body.replaceChildren(...matching.slice(first, last));
    if (search) hideEmptyColumns(table, matching);
    place.textContent = matching.length ? `${first + 1}–${last} of ${formatNumber(matching.length)}` : "none";
    back.disabled = first === 0;
    forth.disabled = last === matching.length;
  }

  if (rows.length > pageRows) {
    table.parentElement.after(html("div", { class: "pager" }, place, back, forth));
    back.onclick = () => show(first - pageRows);
    forth.onclick = () => show(first + pageRows);
    show(0);
  }
  if (search) {
    search.hidden = false;
    search.oninput = () => show(0);
  }
  if (!table.classList.contains("sortable")) return;
  const headers = [...table.tHead.rows[0].cells];
  headers.forEach((header, column) => {
    header.replaceChildren(html("button", {}, header.textContent));
    header.onclick = () => {
      const descending = header.getAttribute("aria-sort") === "ascending";
      headers.forEach((other) => other.removeAttribute("aria-sort"));
      header.setAttribute("aria-sort", descending ? "descending" : "ascending");
      rows = sortRows(rows, column, descending ? -1 : 1);
      show(0);
    };
  });
}
