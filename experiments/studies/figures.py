"""The studies' plots."""

import numpy as np
from matplotlib.figure import Figure


def panels(rows, columns, width=4.0, height=3.0):
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def chart(rows, x, scores, series=None):
    """A panel for each score: lines against a number, and bars against a name."""
    figure, grid = panels(1, len(scores))
    for axes, score in zip(grid[0], scores, strict=True):
        plot(axes, rows, x, score, series)
    if series:  # The panels share their series, and a long legend would cover them.
        for axes in grid[0]:
            axes.get_legend().remove()
        figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside right upper", fontsize=8)
    return figure


def plot(axes, rows, x, score, series=None):
    places, groups = (list(dict.fromkeys(row.get(name) for row in rows)) for name in (x, series))
    for number, group in enumerate(groups):
        own = [row for row in rows if row.get(series) == group and row.get(score) is not None]
        values = [row[score] for row in own]
        errors = [row.get(f"{score} error") or 0 for row in own]
        if isinstance(places[0], str):
            width = 0.8 / len(groups)
            at = np.array([places.index(row[x]) for row in own]) + (number + 0.5) * width - 0.4
            axes.barh(at, values, width, xerr=errors, label=group)
        else:
            style = "o-" if number < 10 else "s--"  # Matplotlib's colours repeat after ten.
            axes.errorbar([places.index(row[x]) for row in own], values, errors, fmt=style, label=group)
    if isinstance(places[0], str):
        axes.set_yticks(range(len(places)), places)
        axes.set(xlabel=score, ylim=(len(places) - 0.5, -0.5))
    else:
        axes.set_xticks(range(len(places)), [f"{place:g}" for place in places])
        axes.set(xlabel=x, ylabel=score)
    if series:
        axes.legend(fontsize=8)
