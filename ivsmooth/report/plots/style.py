"""What all figures share. No global Matplotlib setting is changed."""

import math

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

INK = "#1f4e79"
ACCENT = "#c8553d"
GREY = "#6b6b6b"
SERIES = (INK, ACCENT, "#2a9d8f", "#e0a030", "#7b5ea7", "#5aa9e6", "#8c6d31", GREY)


def literal(name: object) -> str:
    """Escape a name, so that Matplotlib does not read it as mathematics."""
    return str(name).replace("$", r"\$")


def figure_and_axes(ax: Axes | None) -> tuple[Figure, Axes]:
    """Return the caller's axes with their figure, or new ones."""
    if ax is None:
        figure, (ax,) = panels(1, size=(5.6, 3.8))
        return figure, ax
    root = ax.figure
    while not isinstance(root, Figure):
        root = root.figure
    return root, ax


def panels(
    count: int, columns: int | None = None, size: tuple[float, float] = (4.2, 3.2)
) -> tuple[Figure, list[Axes]]:
    """Return a new figure with `count` panels, each of `size` inches."""
    columns = columns or (2 if count == 4 else min(count, 3))
    rows = math.ceil(count / columns)
    figure = plt.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, position + 1) for position in range(count)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize="small")
    return figure, axes


def shared_legend(figure: Figure) -> None:
    """Put one legend under the figure, with each label of its panels once, in place of their own.

    A legend with a title names the levels of its own panel's curves, and stays.
    """
    entries = {
        label: handle
        for ax in figure.axes
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    if entries:
        for ax in figure.axes:
            if (own := ax.get_legend()) and not own.get_title().get_text():
                own.remove()
        figure.legend(
            entries.values(),
            entries.keys(),
            loc="outside lower center",
            ncols=min(len(entries), max(2, int(figure.get_figwidth() / 1.8))),
            frameon=False,
            fontsize="small",
        )
