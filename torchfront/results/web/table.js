// The table of the selected members, whose head holds the limits, and the list of those kept.

// With more rows, typing a limit would be slow.
const MOST_ROWS = 500;
// The table sorts by these as it does by a column's number.
const MEMBER = -1;
const LABEL = -2;

const sortHeads = new Map();
const limitInputs = columns.map(({ name }, j) => ["at least", "at most"].map((words, side) => element("input", {
  type: "text",
  ariaLabel: `${name}, ${words}`,
  oninput: ({ target }) => change(() => { state.limits[j][side] = target.value; }),
})));
const logInputs = columns.map(({ name }, j) => element("input", {
  type: "checkbox",
  ariaLabel: `${name}, log scale`,
  onchange: ({ target }) => change(() => setLog(j, target.checked)),
}));

function sortHead(name, column) {
  const onclick = () => change(() => {
    // The first click puts the best member on top.
    const descending = state.sort.column === column ? !state.sort.descending : columns[column]?.better === "higher";
    state.sort = { column, descending };
  });
  sortHeads.set(column, element("th", { scope: "col" }, element("button", { type: "button", onclick }, name)));
  return sortHeads.get(column);
}

function buildTableHead() {
  const row = (title, cells) =>
    element("tr", {}, ...[title, ...(front.labels ? [""] : []), ...cells].map((cell) => element("td", {}, cell)));
  byId("members").tHead.append(
    element(
      "tr", {}, sortHead("member", MEMBER), ...(front.labels ? [sortHead("label", LABEL)] : []),
      ...columns.map(({ name }, j) => sortHead(name, j)),
    ),
    row("better if", columns.map(({ better }) => better ?? "")),
    row("at least", limitInputs.map((pair) => pair[0])),
    row("at most", limitInputs.map((pair) => pair[1])),
    row("log scale", logInputs),
  );
}

function memberRow(i) {
  return element(
    "tr", { onclick: () => change(() => toggleKept(i)), className: state.kept.includes(i) ? "kept" : "" },
    // The button lets the keyboard reach the row.
    element("th", { scope: "row" }, element("button", { type: "button", id: `member-${i}` }, `${i}${marksText(i)}`)),
    ...(front.labels ? [element("td", {}, front.labels[i])] : []),
    ...columns.map((_, j) => element("td", {}, valueText(i, j), element("span", { className: "error" }, errorText(i, j)))),
  );
}

function inSortOrder(a, b) {
  const { column, descending } = state.sort;
  const sign = descending ? -1 : 1;
  if (column === LABEL) return sign * front.labels[a].localeCompare(front.labels[b], "en", { numeric: true });
  const [first, second] = column === MEMBER ? [a, b] : [columns[column].values[a], columns[column].values[b]];
  // Values that are not finite come last in both directions.
  return first === null || second === null ? (first === null) - (second === null) : sign * (first - second);
}

function drawLogSwitch(input, j) {
  input.checked = j >= 0 && state.log[j];
  input.disabled = j < 0 || !canBeLog(j);
  input.title = j >= 0 && input.disabled ? "A log scale needs values above 0" : "";
}

function drawTable(selected) {
  limitInputs.forEach((pair, j) => pair.forEach((input, side) => {
    if (input.value !== state.limits[j][side]) input.value = state.limits[j][side];
    input.ariaInvalid = isMistyped(input.value);
  }));
  logInputs.forEach(drawLogSwitch);
  const order = state.sort.descending ? "descending" : "ascending";
  sortHeads.forEach((head, column) => { head.ariaSort = column === state.sort.column ? order : null; });
  const focused = document.activeElement.id;
  byId("members").tBodies[0].replaceChildren(...[...selected].sort(inSortOrder).slice(0, MOST_ROWS).map(memberRow));
  byId(focused)?.focus({ preventScroll: true });
  byId("more").textContent = selected.length > MOST_ROWS
    ? `The table has the first ${MOST_ROWS} of ${selected.length}. Sort it or set limits to see the others.` : "";
}

function drawKept() {
  byId("kept").replaceChildren(...state.kept.map((i) => element(
    "li", {},
    element("strong", {}, memberText(i) + (meetsLimits(i) ? "" : ", outside the limits")),
    element("code", {}, front.hasWeights ? `front.load_into(model, ${i})` : `front.points[${i}]`),
    element("button", { type: "button", onclick: () => change(() => toggleKept(i)) }, "Remove"),
    element("p", {}, readings(i).join(" · ")),
  )));
}
