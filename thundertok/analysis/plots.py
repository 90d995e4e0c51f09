"""Plots by Matplotlib, as SVG in which text is still text. They need no script and no font of ours."""

import io
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from html import escape
from itertools import cycle
from typing import Any, NamedTuple

from thundertok.analysis.tables import printable
from thundertok.errors import require

# The Okabe-Ito colours, which stay apart under the common kinds of colour blindness, and two more.
_COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#6f4e9c", "#8c6d31"]
_REFERENCE, INK, MUTED, _RULE = "#8a939e", "#1c2430", "#5b6573", "#e3e7ec"
_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "",  # The same results then give the same file.
    "text.parse_math": False,  # A name may hold dollar signs.
    "font.sans-serif": ["DejaVu Sans", "system-ui", "Helvetica", "Arial"],
    "font.size": 9,
    "text.color": INK,
    "grid.color": _RULE,
    "figure.constrained_layout.h_pad": 0.1,
    "figure.constrained_layout.w_pad": 0.12,
    "xtick.major.pad": 6,
    "ytick.major.pad": 6,
    **dict.fromkeys(["axes.labelcolor", "xtick.color", "ytick.color"], MUTED),
    **{f"axes.spines.{side}": False for side in ("left", "right", "top", "bottom")},
    **{f"{axis}tick.{kind}.size": 0 for axis in "xy" for kind in ("major", "minor")},
}


class Series(NamedTuple):
    """One line. Those of one name share an entry in the legend."""

    name: str
    colour: str
    points: list[tuple[float, float]]


class Axis(NamedTuple):
    name: str
    form: Callable[[float], str]
    from_zero: bool = False
    is_logarithmic: bool = False


def palette(names: Iterable[str], reference: str) -> dict[str, str]:
    others = (name for name in names if name != reference)
    return {reference: _REFERENCE} | dict(zip(others, cycle(_COLOURS)))


@contextmanager
def new_figure(inches_high: float) -> Iterator[Any]:
    """In our style, whatever the user's settings for Matplotlib."""
    figure = require("matplotlib.figure", "compare", "A figure")
    from matplotlib import style

    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "Glyph|Matplotlib currently does not support"
        )  # The browser draws them.
        yield figure.Figure((8, inches_high), layout="constrained")


def as_svg(figure: Any, title: str) -> str:
    """It works inside a page, and as a file of its own."""
    figure.savefig(
        file := io.StringIO(), format="svg", metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"])
    )
    opening, _, rest = file.getvalue().partition("<svg")[2].partition(">")
    rest = re.sub(r'(?<=<g) id="\w+_\d+"', "", rest)  # Every figure of a page would have the same.
    return f'<svg role="img"{opening}><title>{escape(title)}</title>{rest}'


def plot(series: Sequence[Series], across: Axis, up: Axis, marked: bool = False) -> str:
    with new_figure(3.5) as figure:
        axes, lines = figure.add_subplot(xscale="log" if across.is_logarithmic else "linear"), {}
        for name, colour, points in (line for line in series if line.points):
            xs, ys = zip(*sorted(points), strict=True)
            [lines[name]] = axes.plot(
                xs, ys, "o-" if marked else "-", color=colour, markersize=6, clip_on=False
            )
        if across.is_logarithmic:
            low, high = axes.get_xlim()
            axes.xaxis.get_major_locator().set_params(subs=(1,) if high > 1000 * low else (1, 2, 5))
        for axis, wanted in ((axes.xaxis, across), (axes.yaxis, up)):
            axis.set_major_formatter(lambda value, _, form=wanted.form: form(round(value, 12)))
        axes.locator_params("y", nbins=5, steps=[1, 2, 5, 10])
        axes.set_xlim(0 if across.from_zero else None)
        axes.set_ylim((0, 1.08 * axes.get_ylim()[1]) if up.from_zero else (None, None))
        axes.set_xlabel(shorten(across.name, 70) + " (log scale)" * across.is_logarithmic)
        axes.set_title(up.name, loc="left", color=MUTED, size=9)
        axes.minorticks_off()
        axes.grid()
        axes.legend(
            lines.values(), map(shorten, lines), loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False
        )
        return as_svg(figure, f"{up.name}, by {printable(across.name).lower()}")


def compact(value: float) -> str:
    for size, suffix in ((1e9, "B"), (1e6, "M"), (1e3, "k")):
        if value >= size:
            return f"{value / size:g}{suffix}"
    return f"{value:g}"


def shorten(name: str, limit: int = 26) -> str:
    """Paths differ at their ends, so the start is what goes."""
    name = printable(name)
    return name if len(name) <= limit else "…" + name[1 - limit :]
