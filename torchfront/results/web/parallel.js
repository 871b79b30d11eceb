// Parallel coordinates, with the axes one below the other, so that their names fit at any width.
// Plotly's own kind has upright axes, and needs WebGL.

const hasParallel = front.objectives > 3 || front.shown.length > 3;
const AXIS_PIXELS = 58;
// Axis j lies at the height j. Its name needs room above it, and its ticks below.
const HEIGHTS = [columns.length - 0.5, -0.5];

function drawParallel(selected, others) {
  const ranges = columns.map((_, j) => rangeOf(j, followed(selected)));
  // The lines are drawn on one hidden axis from 0 to 1.
  const share = (j, value) => (value === null ? null : (toScale(j, value) - ranges[j][0]) / (ranges[j][1] - ranges[j][0]));
  const path = (chosen) => ({
    x: chosen.flatMap((i) => [...columns.map(({ values }, j) => share(j, values[i])), null]),
    y: chosen.flatMap(() => [...columns.keys(), null]),
  });
  const lines = (chosen, color, width, opacity = 1) => ({
    ...path(chosen), mode: "lines", line: { color, width }, opacity, hoverinfo: "skip",
  });
  const { x, y } = path(selected);
  const traces = [
    lines(others, COLOURS.other, 1, 0.4),
    lines(selected, COLOURS.selected, 1, 0.55),
    lines(Object.values(front.marked), COLOURS.marked, 2),
    lines(state.kept, COLOURS.kept, 3),
    hoverTrace(x, y, selected.flatMap((i) => Array(columns.length + 1).fill(i))),
    // Plotly draws an axis only if a trace is on it, and lets a box be dragged only over markers.
    ...columns.map((_, j) => ({ x: [null], y: [null], xaxis: `x${j + 2}`, mode: "markers" })),
  ];
  const layout = {
    ...HOVER_LAYOUT,
    xaxis: { range: [0, 1], visible: false, fixedrange: true },
    yaxis: { range: HEIGHTS.slice(), visible: false, fixedrange: true },
    annotations: columns.map(axisName),
    shapes: columns.flatMap((_, j) => limitBar(j, share)),
    margin: { t: 0, r: 15, b: 0, l: 15 },
    showlegend: false,
    dragmode: "select",
    selectdirection: "d",
  };
  ranges.forEach((range, j) => {
    layout[`xaxis${j + 2}`] = {
      ...scaleOf(j, range), overlaying: "x", anchor: "free", position: 1 - (j + 0.5) / columns.length,
      fixedrange: true, showgrid: false, showline: true,
      tickmode: "auto", ticks: "outside", ticklen: 3, tickangle: 0, tickfont: { size: 11 },
    };
  });
  byId("parallel").style.height = `${AXIS_PIXELS * columns.length}px`;
  Plotly.react("parallel", traces, layout, { ...CONFIG, displayModeBar: false, doubleClick: false });
}

function axisName({ name, better }, j) {
  const text = `<b>${literal(name)}</b>${better ? `, ${better} is better` : ""}`;
  return { text, x: 0, y: j, xanchor: "left", yanchor: "bottom", yshift: 4, showarrow: false, bgcolor: "#ffffffcc" };
}

/** Return the bar that shows the limits of column j on its axis, if it has any. */
function limitBar(j, share) {
  if (state.limits[j].every(isBlank)) return [];
  const [x0, x1] = state.limits[j].map((text, side) =>
    (isBlank(text) ? side : Math.min(1, Math.max(0, share(j, Number(text)) || 0))));
  return [{ type: "line", x0, x1, y0: j, y1: j, line: { color: "#222", width: 6 }, opacity: 0.45 }];
}

function listenToParallel() {
  const plot = byId("parallel");
  listen(plot, ({ x, y }) => {
    const j = Math.min(columns.length - 1, Math.max(0, Math.round((y[0] + y[1]) / 2)));
    const [low, high] = plot.layout[`xaxis${j + 2}`].range;
    limitTo(j, x.map((share) => fromScale(j, low + share * (high - low))));
  });
}
