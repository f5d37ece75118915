const table = document.getElementById("outliers");
const headings = [...table.tHead.rows[0].cells];
const collator = new Intl.Collator(undefined, { numeric: true });

headings.forEach((heading, column) => {
  heading.querySelector("button")?.addEventListener("click", () => {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    headings.forEach((other) => other.removeAttribute("aria-sort"));
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const cell = (body) => body.rows[0].cells[column];
    const compare = heading.hasAttribute("data-numeric")
      ? (a, b) => cell(a).dataset.key - cell(b).dataset.key
      : (a, b) => collator.compare(cell(a).textContent, cell(b).textContent);
    table.append(...[...table.tBodies].sort((a, b) => sign * compare(a, b)));
  });
});

for (const [row, detail] of [...table.tBodies].map((body) => body.rows)) {
  row.addEventListener("click", () => {
    detail.hidden = !detail.hidden;
    row.querySelector("button").setAttribute("aria-expanded", !detail.hidden);
  });
}
