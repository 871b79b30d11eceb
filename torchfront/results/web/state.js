// The front, and the reader's choices. Plots, table and controls are all drawn from `state`.

const byId = (id) => document.getElementById(id);
const front = JSON.parse(byId("front").textContent);
const { columns } = front;
const members = columns[0].values.map((_, i) => i);

const canBeLog = (j) => columns[j].values.every((value) => value === null || value > 0);
const noLimits = () => columns.map(() => ["", ""]);

const state = history.state?.digest === front.digest ? history.state : {
  digest: front.digest,
  // The columns of the scatter plot; -1 is none.
  x: front.shown[0] ?? 0,
  y: front.shown[1] ?? Math.min(1, columns.length - 1),
  colour: front.shown[2] ?? -1,
  // The ranges to which the reader has zoomed, in Plotly's units.
  zoom: { x: null, y: null },
  follow: true,
  log: columns.map((column, j) => column.spansDecades && canBeLog(j)),
  // Each column's lower and upper limit, as typed. Dragging on a plot writes them too.
  limits: noLimits(),
  sort: { column: -1, descending: false },
  kept: [],
};

/** Apply `edit` to the state, draw the page, and remember the state for Back and Reload. */
function change(edit) {
  edit();
  draw();
  history.replaceState(state, "");
}

const isBlank = (text) => text.trim() === "";
const isMistyped = (text) => !isBlank(text) && Number.isNaN(Number(text));

/** Nothing meets a mistyped limit, so that the page never seems to have applied it. */
function meetsLimits(i) {
  return state.limits.every(([lower, upper], j) => {
    const value = columns[j].values[i] ?? NaN;
    return (isBlank(lower) || value >= Number(lower)) && (isBlank(upper) || value <= Number(upper));
  });
}

/** Limit column j to a dragged range. A side that excludes no member is left open. */
function limitTo(j, [lower, upper]) {
  const values = columns[j].values.filter((value) => value !== null);
  state.limits[j] = [
    values.some((value) => value < lower) ? shortened(lower, values) : "",
    values.some((value) => value > upper) ? shortened(upper, values) : "",
  ];
}

/** Return `limit` in few digits, but with each of the `values` still on the same side of it. */
function shortened(limit, values) {
  for (let digits = 3; digits < 17; digits++) {
    const short = Number(limit.toPrecision(digits));
    if (values.every((x) => Math.sign(x - short) === Math.sign(x - limit))) return String(short);
  }
  return String(limit);
}

function toggleKept(i) {
  state.kept = state.kept.includes(i) ? state.kept.filter((other) => other !== i) : [i, ...state.kept];
}

function setLog(j, on) {
  state.log[j] = on;
  for (const axis of ["x", "y"]) if (state[axis] === j) state.zoom[axis] = null;
}
