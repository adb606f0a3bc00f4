// Links the scatter (trace 0) and the parallel coordinates (trace 1), and shows a clicked point.
// All text goes in as textContent, so that no name is read as markup.
(function () {
  const plot = document.getElementById("{plot_id}");
  const FADED = 0.12;
  const details = plot.layout.meta;
  const axes = () => plot.data[1].dimensions;
  const numberAxis = axes().length - 1;
  const everyPoint = axes()[numberAxis].values;

  function add(parent, tag, text, style) {
    const element = parent.appendChild(document.createElement(tag));
    element.textContent = text || "";
    element.style.cssText = style || "";
    return element;
  }

  // The lines' canvas covers the whole figure, and would take the scatter's mouse events.
  add(document.head, "style", `[id="${plot.id}"] .gl-canvas-pick { pointer-events: none !important }`);

  const box = add(plot.parentNode, "div", "", "font: 14px sans-serif; margin: 0 80px; color: #234");
  box.style.background = "white";
  add(box, "p", details.message);
  const tally = add(box, "p");
  const panel = add(box, "div", "Click a point of the scatter to see its variables.");
  tally.className = "cvxcubic-tally";
  panel.className = "cvxcubic-point";

  function isWithin(axis, point) {
    const ranges = axis.constraintrange || [];
    const value = axis.values[point];
    const pairs = Array.isArray(ranges[0]) ? ranges : [ranges];
    return !ranges.length || pairs.some(([low, high]) => low <= value && value <= high);
  }

  function filterScatter() {
    const kept = everyPoint.filter((point) => axes().every((axis) => isWithin(axis, point)));
    const isAll = kept.length === everyPoint.length;
    tally.textContent = isAll
      ? "Drag over the scatter, or along an axis on the right, to select points."
      : `${kept.length} of ${everyPoint.length} points selected. A double click on the scatter, or ` +
        "a click on an axis, clears its selection.";
    // Not selectedpoints, which Plotly resets from the scatter's own selection.
    const opacity = everyPoint.map(() => FADED);
    for (const point of kept) opacity[point] = 1;
    Plotly.restyle(plot, { "marker.opacity": [opacity] }, [0]);
  }

  function filterLines(points) {
    const ranges = [];
    for (const point of points.sort((a, b) => a - b)) {
      const last = ranges[ranges.length - 1];
      if (last && last[1] > point - 1) last[1] = point + 0.4;
      else ranges.push([point - 0.4, point + 0.4]);
    }
    const wanted = ranges.length > 1 ? ranges : (ranges[0] ?? null);
    // Restyling can make Plotly announce the selection again, so do it only for a change.
    if (JSON.stringify(wanted) !== JSON.stringify(axes()[numberAxis].constraintrange ?? null)) {
      Plotly.restyle(plot, { [`dimensions[${numberAxis}].constraintrange`]: [wanted] }, [1]);
    }
  }

  function showPoint(point) {
    panel.replaceChildren();
    add(panel, "h3", `Point ${point}: ${details.statuses[point]}`);
    const row = add(panel, "div", "", "display: flex; flex-wrap: wrap; gap: 3em");
    for (const table of details.tables) {
      const column = add(row, "div");
      add(column, "b", table.title);
      const body = add(add(column, "div", "", "max-height: 20em; overflow: auto"), "table");
      table.names.forEach((name, entry) => {
        const line = add(body, "tr");
        add(line, "td", name, "padding-right: 1em");
        add(line, "td", table.values[point][entry], "text-align: right");
      });
    }
  }

  plot.on("plotly_restyle", ([, traces]) => traces.includes(1) && filterScatter());
  plot.on("plotly_selected", (event) => {
    if (event && (event.range || event.lassoPoints)) {
      filterLines(event.points.map((point) => point.pointIndex));
    }
  });
  plot.on("plotly_deselect", () => filterLines([]));
  plot.on("plotly_click", (event) => showPoint(event.points[0].pointIndex));
  filterScatter();
})();
