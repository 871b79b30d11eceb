// Connects the controls to the state, and draws the page.

const MENUS = ["x", "y", "colour"];

function draw() {
  const selected = members.filter(meetsLimits);
  const others = members.filter((i) => !meetsLimits(i));
  for (const id of MENUS) {
    byId(id).value = state[id];
    drawLogSwitch(byId(`${id}-log`), state[id]);
  }
  byId("follow").checked = state.follow;
  byId("clear").disabled = state.limits.flat().every(isBlank);
  byId("count").textContent = countText(selected);
  drawTable(selected);
  drawKept();
  drawScatter(selected, others);
  if (hasParallel) drawParallel(selected, others);
}

for (const id of MENUS) {
  columns.forEach(({ name }, j) => byId(id).add(new Option(name, j)));
  byId(id).onchange = ({ target }) => change(() => {
    state[id] = Number(target.value);
    if (id in state.zoom) state.zoom[id] = null;
  });
  byId(`${id}-log`).onchange = ({ target }) => change(() => setLog(state[id], target.checked));
}
byId("follow").onchange = ({ target }) => change(() => { state.follow = target.checked; });
byId("clear").onclick = () => change(() => { state.limits = noLimits(); });
byId("about").textContent = aboutText();
byId("all-axes").hidden = !hasParallel;

buildTableHead();
draw();
listenToScatter();
if (hasParallel) listenToParallel();
