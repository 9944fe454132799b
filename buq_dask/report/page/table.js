// The table of outputs. Only the rows in view are built, so that thousands open at once.
const FIRST_ROWS = 60, MORE_ROWS = 500;
const byId = id => document.getElementById(id);
const headings = [...byId("outputs").tHead.rows[0].cells];
const collator = new Intl.Collator("en", { numeric: true });
const view = { sort: null, descending: false, limit: FIRST_ROWS, printing: false, hash: location.hash };
const plotted = new Set(), unfolded = new Set(), closedGroups = new Set();

function toggle(set, member) {
  if (!set.delete(member)) set.add(member);
}

const textsOf = row => row.texts ??= [
  row.name, row.kind, row.kind.replaceAll("_", " "), row.verdict, row.reason, ...row.cells,
  ...Object.keys(row).filter(key => key.startsWith("label_")).map(key => row[key]),
].map(text => text.toLowerCase());

// Every word must be in a text that the page has for the output. With a *, it must match a whole one.
function matching(query) {
  const tests = query.toLowerCase().split(/\s+/).filter(Boolean).map(word => {
    if (!word.includes("*")) return text => text.includes(word);
    const parts = word.split(/\*+/).map(part => part.replace(/[\\^$.+?()[\]{}|]/g, "\\$&"));
    const pattern = new RegExp(`^${parts.join(".*")}$`);
    return text => pattern.test(text);
  });
  return data.rows.filter(row => tests.every(test => textsOf(row).some(test)));
}

function chosenRows() {
  const rows = matching(byId("search").value).filter(row => row.doubted || !byId("flagged").checked);
  return view.sort ? rows.sort(inOrder) : rows;
}

// A missing number comes last either way.
function inOrder(a, b) {
  const [first, second] = [a[view.sort], b[view.sort]];
  if (first === null || second === null) return (first === null) - (second === null);
  const order = typeof first === "string" ? collator.compare(first, second) : first - second;
  return view.descending ? -order : order;
}

function rowsOf(row) {
  const name = html("button", { class: "link", "aria-expanded": plotted.has(row), "data-focus": `row ${row.name}` }, row.name);
  const plots = () => html("tr", { class: "plots" }, html("td", { colspan: headings.length }, plotsOf(withPlots(row))));
  const reason = html("details", { open: unfolded.has(row) ? "" : null },
    html("summary", {}, row.verdict), html("p", {}, row.reason));
  const cells = headings.slice(1, -1).map((heading, i) =>
    html("td", { class: heading.className, "data-label": heading.dataset.label ?? null }, row.cells[i]));
  cells[1].classList.toggle("range", !row.cells[1].startsWith("±"));
  const line = html("tr", { class: `${row.headline ? "headline" : ""} ${row.doubted ? "doubted" : ""}` },
    html("td", { class: "name" }, name), cells, html("td", { class: "verdict" }, row.reason ? reason : row.verdict));
  reason.firstChild.onclick = () => toggle(unfolded, row);
  name.onclick = () => {
    toggle(plotted, row);
    name.setAttribute("aria-expanded", plotted.has(row));
    if (plotted.has(row)) line.after(plots()); else line.nextSibling.remove();
    // Back closes what was opened last.
    history[plotted.has(row) ? "pushState" : "replaceState"]([...plotted].map(each => data.rows.indexOf(each)), "");
  };
  // Paper cannot unfold, so there the reason for a doubt gets a line of its own.
  const why = view.printing && row.doubted
    ? [html("tr", { class: "why" }, html("td", { colspan: headings.length }, row.reason))] : [];
  return [line, ...why, ...plotted.has(row) ? [plots()] : []];
}

function groupHeading(title, members) {
  const button = html("button", { class: "link", "aria-expanded": !closedGroups.has(title), "data-focus": `group ${title}` },
    `${title || "none"} (${members.length.toLocaleString("en")})`);
  button.onclick = () => {
    toggle(closedGroups, title);
    show();
  };
  return html("tr", { class: "group" }, html("th", { colspan: headings.length, scope: "rowgroup" }, button));
}

function show() {
  const rows = view.printing ? data.rows : chosenRows(), key = byId("group").value, groups = new Map();
  for (const row of rows) {
    const title = key ? row[key] : "";
    if (!groups.has(title)) groups.set(title, []);
    groups.get(title).push(row);
  }
  const body = document.createDocumentFragment();
  // Each group gets a share of the rows, so that a large one does not hide the rest.
  const limit = view.printing ? Infinity : Math.ceil(view.limit / groups.size);
  let shown = 0, held = 0;
  for (const [title, members] of groups) {
    if (key) body.append(groupHeading(title, members));
    if (closedGroups.has(title) && !view.printing) continue;
    const first = members.slice(0, rows.length <= view.limit ? Infinity : limit);
    for (const row of first) body.append(...rowsOf(row));
    shown += first.length;
    held += members.length - first.length;
  }
  const focused = document.activeElement?.dataset.focus;
  byId("outputs").tBodies[0].replaceChildren(body);
  [...document.querySelectorAll("[data-focus]")].find(node => node.dataset.focus === focused)?.focus();
  const [some, found, all] = [shown, rows.length, data.rows.length].map(n => n.toLocaleString("en"));
  const query = !view.printing && byId("search").value.trim();
  byId("count").textContent = query
    ? `Showing ${some} of the ${found} outputs that match “${query}”.` : `Showing ${some} of ${all} outputs.`;
  byId("more").hidden = !held;
}

for (const heading of headings) {
  heading.firstChild.onclick = () => {
    view.descending = view.sort === heading.dataset.sort && !view.descending;
    view.sort = heading.dataset.sort;
    for (const other of headings) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", view.descending ? "descending" : "ascending");
    show();
  };
}
byId("search").oninput = byId("group").onchange = byId("flagged").onchange = () => {
  view.limit = FIRST_ROWS;
  closedGroups.clear();
  show();
};
byId("more").onclick = () => {
  view.limit += MORE_ROWS;
  show();
};
onpopstate = ({ state }) => {
  if (!state && location.hash !== view.hash) return void (view.hash = location.hash);  // a link in the page
  plotted.clear();
  for (const place of state ?? []) plotted.add(data.rows[place]);
  show();
};
onbeforeprint = onafterprint = event => {
  view.printing = event.type === "beforeprint";
  show();
};
if (byId("driver")) {
  byId("driver").onchange = () =>
    byId("calendar").replaceChildren(calendar(withPlots(data.rows[byId("driver").value])));
  byId("driver").onchange();
}
for (const node of document.querySelectorAll(".scripted")) node.hidden = false;
show();
