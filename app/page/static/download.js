// Rows as a CSV file that a spreadsheet reads as text and numbers only.

function csvText(text) {
  return `"${text.replace(FORMULA_START, "$1'").replaceAll('"', '""')}"`;
}

function saveFile(href, name) {
  el("a", { href, download: `${name}.csv`.replace(/[^\p{L}\p{N}.()-]+/gu, "_") }).click();
}

function downloadRows(unit, output, rows) {
  const heading = (name) => `${output.name} ${name}${output.measure ? ` (${output.measure})` : ""}`;
  const headings = ["unit", "time (UTC)", ...["measured", "predicted", "lower", "upper"].map(heading)];
  const time = (ts) =>
    new Date(ts)
      .toISOString()
      .replace("T", " ")
      .replace(/(\.000)?Z$/, "");
  const lines = rows.map(([ts, ...values]) => [csvText(unit.unit), time(ts), ...values]);
  // The mark tells Excel that the file is UTF-8.
  const text = `\ufeff${[headings.map(csvText), ...lines].map((cells) => `${cells.join(",")}\r\n`).join("")}`;
  const href = URL.createObjectURL(new Blob([text], { type: "text/csv" }));
  saveFile(href, `${unit.unit}-${output.name}`);
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}
