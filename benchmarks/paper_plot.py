"""Box plots of the paper's experiment, a panel for each memory size."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

_COLUMNS = 3


def _colour(algorithm: str) -> str:
    if algorithm == "search":
        return "#16845b"
    return "#8792a2" if algorithm.startswith("single-") else "#2f6fd0"


def draw(ratios: Mapping[int, Mapping[str, Sequence[float]]], title: str, path: Path) -> None:
    """`ratios` has each instance's nodes over the paper's bound, by GiB of node memory and algorithm."""
    columns = min(len(ratios), _COLUMNS)
    rows = -(-len(ratios) // columns)
    # Text stays text, and equal results give an equal file.
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "semiflex", "font.size": 9}):
        figure = Figure(figsize=(3 + 2.8 * columns, 0.6 + 5.2 * rows), layout="constrained")
        panels = list(figure.subplots(rows, columns, sharey=True, squeeze=False).flat)
        for panel in panels[len(ratios) :]:
            panel.set_visible(False)
        for panel, (memory, by_algorithm) in zip(panels, ratios.items(), strict=False):
            for position, (algorithm, values) in enumerate(by_algorithm.items()):
                line = {"color": _colour(algorithm)}
                panel.boxplot(
                    values,
                    positions=[-position],
                    orientation="horizontal",
                    widths=0.6,
                    manage_ticks=False,
                    showcaps=False,
                    boxprops=line,
                    whiskerprops=line,
                    medianprops={**line, "linewidth": 2.5},
                    flierprops={"markersize": 2.5, "markeredgecolor": line["color"]},
                )
            panel.set_yticks(range(0, -len(by_algorithm), -1), list(by_algorithm))
            panel.set_title(f"{memory} GiB")
            panel.set_xlabel("nodes / the paper's lower bound")
            panel.xaxis.set_major_locator(MaxNLocator(5))
            panel.grid(axis="x", color="#e3e7ec")
        figure.suptitle(title, parse_math=False, wrap=True)
        figure.savefig(path, metadata={"Date": None})
