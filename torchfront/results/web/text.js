// Numbers and members in words.

/** Make an element. Strings among its children stay text, so a name is never read as markup. */
function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** Escape a text for Plotly, which reads some HTML. */
const literal = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

/** Return the least and the largest of some numbers, passing over nulls. */
function span(numbers) {
  const finite = numbers.filter(Number.isFinite);
  return [finite.reduce((a, b) => Math.min(a, b), Infinity), finite.reduce((a, b) => Math.max(a, b), -Infinity)];
}

// Five digits, or more where a column's values differ only in later ones.
const digits = columns.map(({ values }) => {
  const [least, largest] = span(values);
  const alike = largest > least ? Math.log10(Math.max(-least, largest) / (largest - least)) : 0;
  return Math.min(17, Math.max(5, 3 + Math.ceil(alike)));
});

function rounded(value, count) {
  if (value === null) return "not finite";
  const short = Number(value.toPrecision(count));
  return short !== 0 && (Math.abs(short) < 1e-4 || Math.abs(short) >= 1e7) ? short.toExponential() : String(short);
}

const valueText = (i, j) => rounded(columns[j].values[i], digits[j]);

function errorText(i, j) {
  const { errors } = columns[j];
  return errors ? ` ± ${errors[i] === null ? "unknown" : rounded(errors[i], 2)}` : "";
}

const readings = (i) => columns.map(({ name }, j) => `${name}: ${valueText(i, j)}${errorText(i, j)}`);

function marksText(i) {
  const marks = Object.keys(front.marked).filter((word) => front.marked[word] === i);
  return marks.length ? ` (${marks.join(", ")})` : "";
}

const memberText = (i) => `member ${i}${marksText(i)}${front.labels ? `: ${front.labels[i]}` : ""}`;

function aboutText() {
  const sentences = [];
  if (front.rows) sentences.push(`The values were measured on ${front.rows}.`);
  if (columns.some((column) => column.errors)) sentences.push("Bars and ± give one standard error.");
  if ("knee" in front.marked) {
    const names = columns.slice(0, front.objectives).map(({ name }) => `“${name}”`);
    sentences.push(
      `The star is the knee, member ${front.marked.knee}. It is the best compromise in`,
      `${new Intl.ListFormat("en-GB").format(names)}, whatever their units, and a choice if you favour none of them.`,
      "Limits on this page do not move it.",
    );
  }
  if ("marked" in front.marked) sentences.push(`The diamond is member ${front.marked.marked}, which was passed as mark=.`);
  return sentences.join(" ");
}

function countText(selected) {
  const mistyped = state.limits.flat().find(isMistyped);
  if (mistyped !== undefined) return `The limit “${mistyped}” is not a number`;
  const total = `${members.length} member${members.length === 1 ? "" : "s"}`;
  const undrawn = selected.filter((i) => [state.x, state.y].some((j) => columns[j].values[i] === null));
  return (state.limits.flat().every(isBlank) ? total : `${selected.length} of ${total}`)
    + (undrawn.length ? `; ${undrawn.length} not drawn, for a value that is not finite` : "");
}
