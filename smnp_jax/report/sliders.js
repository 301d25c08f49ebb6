// Each slider shows one of the prices at which its curves were computed.
for (const section of document.querySelectorAll(".slider")) {
  const data = JSON.parse(section.dataset.curves);
  const input = section.querySelector("input");
  const set = (node, values) => {
    for (const [name, value] of Object.entries(values)) node.setAttribute(name, value);
  };
  const draw = () => {
    const at = Number(input.value);
    section.querySelector("output").textContent = data.prices[at];
    input.setAttribute("aria-valuetext", data.prices[at]);
    section.querySelectorAll("tbody tr").forEach((row, j) => {
      row.querySelectorAll(".cell").forEach((cell, k) => {
        cell.textContent = data.cells[at][j][k];
      });
      const [mean, lower, upper] = data.bars[at][j];
      set(row.querySelector(".bar"), { width: mean });
      set(row.querySelector(".range"), { x: lower, width: upper - lower });
    });
    section.querySelectorAll("figure").forEach((chart, k) => {
      const [x, mean, lower, upper] = data.marks[k][at];
      set(chart.querySelector(".span"), { x1: x, x2: x, y1: lower, y2: upper });
      set(chart.querySelector("circle"), { cx: x, cy: mean });
    });
  };
  input.hidden = false;
  input.addEventListener("input", draw);
  draw();
}
