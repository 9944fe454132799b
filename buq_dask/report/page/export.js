// What a reader takes away: the table as CSV, each figure as SVG, and the methods paragraph.
function save(name, text, type) {
  const href = URL.createObjectURL(new Blob([text], { type }));
  html("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}

// A browser may deny the clipboard to a local file. The older way then still works.
async function copy(text, button) {
  try {
    await navigator.clipboard.writeText(text);
  } catch {
    const field = document.body.appendChild(html("textarea", {}, text));
    field.select();
    const isCopied = document.execCommand("copy");
    field.remove();
    button.focus();
    if (!isCopied) return button.parentNode.querySelector("[role=status]").replaceChildren("The browser did not allow it.");
  }
  button.parentNode.querySelector("[role=status]").replaceChildren("Copied.");
}

// Text that a spreadsheet would run as a formula gets a leading apostrophe.
function csvCell(value) {
  if (typeof value !== "string") return value ?? "";
  return `"${(/^\s*[=+\-@]/.test(value) ? "'" : "") + value.replaceAll('"', '""')}"`;
}

function csvOf(rows) {
  const head = ["output", "estimate", "low_95", "high_95", "unit", "verdict", "warning", "caution"];
  const lines = rows.map(row =>
    [row.name, row.point, row.low, row.high, row.unit, row.verdict, row.doubted ? row.reason : "", data.caution]);
  return [head, ...lines].map(line => line.map(csvCell).join(",")).join("\r\n") + "\r\n";
}

function svgOf(figure) {
  const image = figure.querySelector("img");
  if (image) return Uint8Array.from(atob(image.src.split(",")[1]), letter => letter.charCodeAt(0));
  return new XMLSerializer().serializeToString(figure.querySelector("svg"));
}

document.addEventListener("click", ({ target }) => {
  if (!target.matches("button[data-svg]")) return;
  save(`${target.dataset.svg.replace(/\W+/g, "_")}.svg`, svgOf(target.closest("figure")), "image/svg+xml");
});
// With a byte order mark, Excel reads units such as £ correctly.
byId("download").onclick = () => save("outputs.csv", "\ufeff" + csvOf(chosenRows()), "text/csv");
byId("copy-table").onclick = ({ target }) => copy(csvOf(chosenRows()), target);
byId("copy-methods").onclick = ({ target }) => copy(byId("methods-text").textContent, target);
