// The scatter plot of two columns, coloured by a third.

const SCATTER_CONFIG = {
  ...CONFIG,
  displayModeBar: true,
  doubleClick: "autosize",
  // There is no lasso, since a selection is a set of limits.
  modeBarButtons: [["zoom2d", "pan2d", "select2d", "autoScale2d", "toImage"]],
};

const pick = (j, chosen) => chosen.map((i) => columns[j].values[i]);

function dots(chosen, marker, more = {}) {
  const [x, y] = [pick(state.x, chosen), pick(state.y, chosen)];
  // Only the limits say what is selected, so Plotly must not fade dots by itself.
  const unselected = { marker: { opacity: 1 } };
  return { x, y, marker, unselected, mode: "markers", hoverinfo: "skip", showlegend: false, ...more };
}

function errorBars(j, chosen) {
  const { errors } = columns[j];
  return errors ? { array: chosen.map((i) => errors[i]), color: "#1f77b466", thickness: 1, width: 0 } : { visible: false };
}

function colouring(selected) {
  const j = state.colour;
  if (j < 0) return { color: COLOURS.selected };
  const scaled = (chosen) => pick(j, chosen).map((value) => toScale(j, value));
  const [cmin, cmax] = span(scaled(followed(selected)));
  if (cmin > cmax) return { color: COLOURS.selected };
  const tickvals = [cmin, (cmin + cmax) / 2, cmax];
  const colorbar = {
    title: { text: literal(columns[j].name), side: "right" },
    tickvals,
    ticktext: tickvals.map((place) => rounded(fromScale(j, place), digits[j] - 2)),
    thickness: 12,
  };
  return { color: scaled(selected), colorscale: "Viridis", cmin, cmax, colorbar };
}

/** Return a note in the corner where both axes are best, if both have a better end. */
function bestCorner() {
  const [across, up] = [columns[state.x].better, columns[state.y].better];
  if (!across || !up) return [];
  const [x, y] = [Number(across === "higher"), Number(up === "higher")];
  const text = [["↙ better", "↖ better"], ["better ↘", "better ↗"]][x][y];
  return [{ text, x, y, xref: "paper", yref: "paper", showarrow: false, font: { color: "#555" } }];
}

function drawScatter(selected, others) {
  const ring = (symbol, size, color) => ({ symbol, size, color, line: { width: 2 } });
  const marks = Object.entries(front.marked).map(([name, i]) =>
    dots([i], ring(name === "knee" ? "star-open" : "diamond-open", 22, COLOURS.marked), { name, showlegend: true }));
  const bars = { error_x: errorBars(state.x, selected), error_y: errorBars(state.y, selected) };
  // Of members at one spot, Plotly names the last, so the selected come after the others.
  const all = [...others, ...selected];
  const traces = [
    dots(others, { size: 6, color: COLOURS.other }),
    dots(selected, { size: 9, ...colouring(selected) }, { uid: "selected", ...bars }),
    ...marks,
    dots(state.kept, ring("circle-open", 16, COLOURS.kept), {
      mode: "markers+text", text: state.kept.map(String), textposition: "top right",
    }),
    hoverTrace(pick(state.x, all), pick(state.y, all), all),
  ];
  const axis = (letter) => ({
    ...scaleOf(state[letter], state.zoom[letter]?.slice() ?? rangeOf(state[letter], followed(selected), true)),
    title: { text: literal(columns[state[letter]].name) },
    automargin: true,
  });
  const layout = {
    ...HOVER_LAYOUT,
    xaxis: axis("x"),
    yaxis: axis("y"),
    annotations: bestCorner(),
    margin: { t: 40, r: 10, b: 50, l: 55 },
    showlegend: true,
    legend: { orientation: "h", y: 1, yanchor: "bottom", itemclick: false, itemdoubleclick: false },
    dragmode: byId("scatter").layout?.dragmode,
    selectdirection: "d",
  };
  Plotly.react("scatter", traces, layout, SCATTER_CONFIG);
}

function listenToScatter() {
  const plot = byId("scatter");
  listen(plot, ({ x, y }) => {
    if (state.x === state.y) {
      limitTo(state.x, [Math.max(x[0], y[0]), Math.min(x[1], y[1])]);
    } else {
      limitTo(state.x, x);
      limitTo(state.y, y);
    }
  });
  plot.on("plotly_relayout", (edits) => {
    const moved = ["x", "y"].filter((letter) => Object.keys(edits).some((key) => key.startsWith(`${letter}axis.`)));
    if (!moved.length) return;
    change(() => {
      for (const letter of moved) {
        state.zoom[letter] = edits[`${letter}axis.autorange`] ? null : plot.layout[`${letter}axis`].range.slice();
      }
    });
  });
}
