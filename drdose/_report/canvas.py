"""What all figures share: the lazy import of matplotlib, colours, lines and ticks."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from .._errors import DoseResponseError
from . import tex
from .grid import literal
from .to_text import wrap

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, VERMILION = COLOURS[:2]
INK, GREY, PALE = "#222222", "#777777", "#CCCCCC"
DASHES, MARKERS = ("-", "--", "-.", ":"), "osD^v"
THIN, UNSUPPORTED = 0.6, "Not supported by the data"


class MissingMatplotlibError(DoseResponseError, ImportError):
    """A figure was asked for, and matplotlib is not installed."""


def pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise MissingMatplotlibError(
            "Figures need matplotlib, which is drdose's optional extra 'plot'. "
            "Install it with: pip install matplotlib"
        ) from error
    return plt


def axes(ax: Axes | None) -> Axes:
    """The caller's Axes, or those of a new figure."""
    plt = pyplot()
    if ax is None:
        return tidy(plt.subplots(layout="constrained")[1])
    if not isinstance(ax, plt.Axes):
        raise DoseResponseError(
            f"ax must be one matplotlib Axes, or None for a new figure, not {type(ax).__name__}."
        )
    return ax


def tidy(ax: Axes) -> Axes:
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def label(text: str, width: int = 56) -> str:
    """``text`` such that matplotlib draws it as it is, on lines of at most ``width``."""
    lines = wrap(literal(text).rich, width)
    settings = pyplot().rcParams
    if settings["text.usetex"]:
        return "\n".join(map(tex.escape, lines))
    return "\n".join(lines).replace("$", r"\$" if settings["text.parse_math"] else "$")


def room(ax: Axes, side: str = "width", size: str = "medium") -> int:
    """About how many letters of this size fit along a side of the Axes."""
    from matplotlib.font_manager import FontProperties

    points = 72 * getattr(ax.bbox, side) / ax.figure.dpi
    return max(int(points / (0.56 * FontProperties(size=size).get_size_in_points())), 12)


def log_scale(ax: Axes, side: str = "y") -> None:
    """For ratios, with ticks as plain numbers."""
    from .ticks import RatioLocator

    plt, axis = pyplot(), ax.yaxis if side == "y" else ax.xaxis
    ax.set(**{f"{side}scale": "log"})
    axis.set_major_locator(RatioLocator())
    axis.set_major_formatter(plt.FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(plt.NullLocator())


def label_axes(ax: Axes, dose: str, quantity: str, discrete: bool) -> None:
    ax.set_xlabel(label(dose, room(ax)))
    ax.set_ylabel(label(quantity, room(ax, "height")))
    for axis in (ax.xaxis, ax.yaxis):
        formatter: Any = axis.get_major_formatter()
        if isinstance(formatter, pyplot().ScalarFormatter):
            formatter.set_useOffset(False)  # years read as 2010, not as 10 + 2e3
            formatter.set_useMathText(True)
            formatter.set_powerlimits((-8, 10))  # a power would stand in the legend's place
    if discrete and ax.get_xscale() == "linear":
        ax.locator_params(axis="x", integer=True)


class Drawn(NamedTuple):
    """What one of our figures shows, for another that is laid over it."""

    entries: Mapping[str, Any]
    scale: str | None = None
    reference: float | None = None


def drawn_in(ax: Axes) -> Drawn:
    """It is kept with the legend, so that clearing the Axes forgets it."""
    return getattr(ax.get_legend(), "drdose_drawn", Drawn({}))


def legend(
    ax: Axes,
    entries: Mapping[str, Any],
    title: str = "",
    scale: str | None = None,
    reference: float | None = None,
) -> None:
    """Above the Axes, where it can neither hide data nor be taken for them."""
    width = room(ax, size="small")
    names = [label(name, width - 4) for name in entries]
    longest = max(len(line) for name in names for line in name.split("\n"))
    # Names are set afterwards, since matplotlib skips those that start with an underscore.
    made = ax.legend(
        list(entries.values()),
        ["name"] * len(names),
        title=label(title, width) or None,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=max(width // (longest + 8), 1),
        alignment="left",
        frameon=False,
        fontsize="small",
        title_fontsize="small",
        handlelength=2.6,
        labelspacing=0.3,
        columnspacing=1.2,
        borderaxespad=0.2,
    )
    vars(made)["drdose_drawn"] = Drawn(entries, scale, reference)
    for handle, text, name in zip(entries.values(), made.get_texts(), names, strict=True):
        text.set_text(name)
        # So that the entry survives if the user adds a line and calls ax.legend() again.
        (handle[-1] if type(handle) is tuple else handle).set_label(name)
