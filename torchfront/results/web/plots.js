// What the two plots share: scales, colours, hovering and clicking.

const COLOURS = { selected: "#1f77b4", other: "#ccc", marked: "#d62728", kept: "#e68a00" };
const HOVER_LAYOUT = { hovermode: "closest", hoverlabel: { bgcolor: "white", align: "left", font: { color: "#222" } } };
const CONFIG = { responsive: true, displaylogo: false, showTips: false };

// Plotly gives the range of a log axis in exponents.
const toScale = (j, value) => (value === null ? null : state.log[j] ? Math.log10(value) : value);
const fromScale = (j, place) => (state.log[j] ? 10 ** place : place);

/** Return the members that the axes must show. */
const followed = (selected) => (state.follow && selected.length ? selected : members);

/** Return a range for column j that holds some members and, `withErrors`, their error bars. */
function rangeOf(j, shown, withErrors = false) {
  const { values, errors } = columns[j];
  const ends = shown.filter((i) => values[i] !== null).flatMap((i) => {
    const error = (withErrors && errors?.[i]) || 0;
    return [values[i] - error, values[i], values[i] + error];
  });
  const [low, high] = span(ends.map((value) => toScale(j, value)));
  if (low > high) return [0, 1];
  const room = 0.06 * (high - low || Math.abs(low) || 1);
  return [low - room, high + room];
}

const scaleOf = (j, range) => ({
  type: state.log[j] ? "log" : "linear", range, exponentformat: "e", minorloglabels: "complete", zeroline: false,
});

const hoverTexts = members.map((i) => [`<b>${literal(memberText(i))}</b>`, ...readings(i).map(literal)].join("<br>"));

/**
 * Return an invisible trace that takes hovers and clicks for the members `owners` at (x, y).
 * Among markers that overlap, Plotly names the last drawn. On a line it names the nearest point.
 */
function hoverTrace(x, y, owners) {
  const places = owners.map((_, k) => `${x[k]} ${y[k]}`);
  const sharing = new Map(places.map((place) => [place, []]));
  places.forEach((place, k) => sharing.get(place).push(owners[k]));
  const text = owners.map((i, k) => {
    const others = sharing.get(places[k]).length - 1;
    return hoverTexts[i] + (others ? `<br><i>and ${others} more at this spot</i>` : "");
  });
  return { x, y, text, customdata: owners, mode: "lines", line: { width: 0 }, hoverinfo: "text", showlegend: false };
}

/** Keep a member on a click, and pass a dragged box, as ranges `x` and `y`, to `onBox`. */
function listen(plot, onBox) {
  plot.on("plotly_click", ({ points }) => change(() => toggleKept(points[0].customdata)));
  plot.on("plotly_selected", (event) => {
    // Plotly is still busy with its own selection, which would overwrite a drawing made now.
    if (event?.range) setTimeout(() => change(() => onBox(event.range)));
  });
}
