// Sorts, filters and pages a table of page.html. Only the rows on show are in the document.

const collator = new Intl.Collator("en", { numeric: true });

// Empty cells go last in either direction.
function sortRows(rows, column, sign) {
  const keyed = rows.map((row) => {
    const cell = row.cells[column];
    return [cell.dataset.value ? Number(cell.dataset.value) : cell.textContent, row];
  });
  const order = ([a], [b]) => {
    if (a === "" || b === "") return (a === "") - (b === "");
    return sign * (typeof a === "number" && typeof b === "number" ? a - b : collator.compare(a, b));
  };
  return keyed.sort(order).map(([, row]) => row);
}

class PagedTable {
  constructor(element, name) {
    this.element = element;
    this.name = name;
    this.headers = [...element.tHead.rows[0].cells];
    this.rows = this.matching = [...element.tBodies[0].rows];
    this.pageRows = Number(element.dataset.pageRows ?? Infinity);
    this.passes = () => true;
    this.count = html("span");
    this.back = html("button", { onclick: () => this.show(this.first - this.pageRows) }, "Previous");
    this.forth = html("button", { onclick: () => this.show(this.first + this.pageRows) }, "Next");
    this.pager = html("div", { class: "pager" }, this.count, this.back, this.forth);
    element.parentElement.after(this.pager);
    if (element.classList.contains("sortable")) {
      this.headers.forEach((header, column) => header.replaceChildren(html("button", { onclick: () => this.sort(column) }, header.textContent)));
    }
    this.stored = remembered(name) ?? {};
    if (this.headers[this.stored.column]) this.order(this.stored.column, this.stored.descending);
    this.show(this.stored.first ?? 0);
  }

  // The runs that pass the filter, in the order shown.
  get runs() {
    return this.matching.map((row) => runsByUuid.get(row.dataset.uuid));
  }

  filter(passes, first = 0) {
    this.passes = passes;
    this.matching = this.rows.filter((row) => passes(runsByUuid.get(row.dataset.uuid)));
    this.show(first);
  }

  sort(column) {
    this.order(column, this.headers[column].getAttribute("aria-sort") === "ascending");
    this.filter(this.passes);
  }

  order(column, descending) {
    Object.assign(this.stored, { column, descending });
    this.headers.forEach((header) => header.removeAttribute("aria-sort"));
    this.headers[column].setAttribute("aria-sort", descending ? "descending" : "ascending");
    this.rows = this.matching = sortRows(this.rows, column, descending ? -1 : 1);
  }

  show(first = this.first, count = this.pageRows) {
    if (first >= this.matching.length) first = 0;
    this.first = this.stored.first = first;
    remembered(this.name, this.stored);
    const shown = this.matching.slice(first, first + count);
    this.element.tBodies[0].replaceChildren();
    shown.forEach((row) => this.element.tBodies[0].append(row));
    this.showFrequencies(shown);
    this.pager.hidden = this.matching.length <= this.pageRows;
    this.count.textContent = `${first + 1}–${first + shown.length} of ${formatNumber(this.matching.length)}`;
    this.back.disabled = first === 0;
    this.forth.disabled = first + shown.length === this.matching.length;
  }

  // Rewrites the columns that hold frequencies in the unit that the reader chose.
  showFrequencies(rows) {
    this.headers.forEach((header, column) => {
      const quantity = report.quantities[header.dataset.key];
      if (!quantity || !isFrequency(quantity.unit)) return;
      header.firstChild.textContent = withUnit(quantity.column ?? quantity.label, shownUnit(quantity.unit).unit);
      for (const row of rows) row.cells[column].textContent = quantityText(quantity, runsByUuid.get(row.dataset.uuid).record);
    });
  }

  // The matching runs in full precision, in their stored units: first the table's columns, then all other scalars.
  csv() {
    const records = this.runs.map((run) => run.record);
    const wanted = ["pk", "uuid", "label", "formula", "task", ...this.headers.map((header) => header.dataset.key), ...report.keys, "warnings"];
    const keys = [...new Set(wanted)].filter((key) => records.some((record) => record[key] != null));
    return csvOfRows([keys, ...records.map((record) => keys.map((key) => record[key]))]);
  }
}
