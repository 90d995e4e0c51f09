"""Plots as SVG documents, which need no script and no library to be seen."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import NamedTuple

from thundertok.analysis.tables import printable

# The Okabe-Ito colours, which stay apart under the common kinds of colour blindness, and two more.
_COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#6f4e9c", "#8c6d31"]
_REFERENCE, INK, MUTED, _RULE = "#8a939e", "#1c2430", "#5b6573", "#e3e7ec"
WIDTH = 760


class Series(NamedTuple):
    """One line. Those of one name share an entry in the legend."""

    name: str
    colour: str
    points: list[tuple[float, float]]


@dataclass(frozen=True)
class Axis:
    name: str
    low: float
    high: float
    ticks: Mapping[float, str]
    is_logarithmic: bool = False

    def share(self, value: float) -> float:
        if self.is_logarithmic:
            return math.log(value / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)


def palette(names: Iterable[str], reference: str) -> dict[str, str]:
    others = [name for name in names if name != reference]
    return {reference: _REFERENCE} | {name: _COLOURS[i % len(_COLOURS)] for i, name in enumerate(others)}


def linear_axis(name: str, values: Sequence[float], form: Callable[[float], str], margin: float = 0) -> Axis:
    """From a round number to a round number, with `margin` of the values' range to spare at each end."""
    low, high = min(values), max(values)
    span = high - low or abs(high) / 10 or 1
    step = min(value for value in _round_numbers(span / 50, span * 2) if value >= span / 5)
    first, last = math.floor((low - margin * span) / step), math.ceil((high + margin * span) / step)
    ticks = [count * step for count in range(first, max(last, first + 1) + 1)]
    return Axis(name, ticks[0], ticks[-1], {tick: form(tick) for tick in ticks})


def logarithmic_axis(name: str, values: Sequence[float], margin: float) -> Axis:
    low, high = min(values) / margin, max(values) * margin
    ticks = _round_numbers(low, high, (1,) if high > 1000 * low else (1, 2, 5))
    return Axis(name, low, high, {tick: compact(tick) for tick in ticks}, is_logarithmic=True)


def plot(series: Sequence[Series], across: Axis, up: Axis, marked: bool = False) -> str:
    left, right, top, bottom = 64, WIDTH - 220, 40, 270

    def place(x: float, y: float) -> tuple[float, float]:
        return (
            round(left + (right - left) * across.share(x), 1),
            round(bottom - (bottom - top) * up.share(y), 1),
        )

    x_name = across.name + " (log scale)" * across.is_logarithmic
    parts = [label(16, 22, up.name, colour=MUTED, size=12)]
    parts.append(label((left + right) / 2, bottom + 40, x_name, "middle", MUTED, size=12))
    for value, text in up.ticks.items():
        _, y = place(across.low, value)
        parts.append(f'<path d="M{left} {y}H{right}" stroke="{_RULE}"/>')
        parts.append(label(left - 8, y + 4, text, "end", MUTED, size=12))
    for value, text in across.ticks.items():
        x, _ = place(value, up.low)
        parts.append(f'<path d="M{x} {top}V{bottom + 4}" stroke="{_RULE}"/>')
        parts.append(label(x, bottom + 19, text, "middle", MUTED, size=12))
    for line in series:
        placed = [place(x, y) for x, y in sorted(line.points)]
        path = " ".join(f"{x},{y}" for x, y in placed)
        parts.append(f'<polyline points="{path}" fill="none" stroke="{line.colour}" stroke-width="2"/>')
        if marked:
            parts += [f'<circle cx="{x}" cy="{y}" r="4" fill="{line.colour}"/>' for x, y in placed]
    legend = {line.name: line.colour for line in series}
    for row, (name, colour) in enumerate(legend.items()):
        parts.append(f'<rect x="{right + 18}" y="{top + 20 * row}" width="10" height="10" fill="{colour}"/>')
        parts.append(label(right + 34, top + 20 * row + 10, shorten(name), size=12))
    return document(f"{up.name}, by {across.name.lower()}", max(bottom + 52, top + 20 * len(legend)), parts)


def _round_numbers(low: float, high: float, leads: tuple[int, ...] = (1, 2, 5)) -> list[float]:
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    return [value for power in powers for lead in leads if low <= (value := lead * 10.0**power) <= high]


def compact(value: float) -> str:
    for size, suffix in ((1e9, "B"), (1e6, "M"), (1e3, "k")):
        if value >= size:
            return f"{value / size:g}{suffix}"
    return f"{value:g}"


def shorten(name: str, limit: int = 26) -> str:
    """Paths differ at their ends, so the start is what goes."""
    name = printable(name)
    return name if len(name) <= limit else "…" + name[1 - limit :]


def label(
    x: float,
    y: float,
    text: str,
    anchor: str = "start",
    colour: str = INK,
    weight: int = 400,
    size: int = 13,
) -> str:
    style = f'text-anchor="{anchor}" fill="{colour}" font-size="{size}" font-weight="{weight}"'
    return f'<text x="{x:.1f}" y="{y:.1f}" {style}>{escape(text)}</text>'


def document(title: str, height: int, parts: list[str]) -> str:
    opening = (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" width="{WIDTH}" '
        f'height="{height}" role="img" font-family="system-ui, Helvetica, Arial, sans-serif">'
    )
    background = '<rect width="100%" height="100%" rx="6" fill="#fff"/>'  # Keeps it legible on a dark page.
    return "\n".join([opening, f"<title>{escape(title)}</title>", background, *parts, "</svg>\n"])
