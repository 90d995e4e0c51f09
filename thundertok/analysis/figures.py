"""The report's figures. Each is a complete SVG document, so it also works as a file of its own."""

import math
from collections.abc import Callable
from html import escape
from typing import NamedTuple

from thundertok.analysis.results import Comparison, CorpusResult
from thundertok.analysis.tables import printable, signed

# The Okabe-Ito colours, which stay apart under the common kinds of colour blindness, and two more.
_COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#6f4e9c", "#8c6d31"]
_REFERENCE, _INK, _MUTED, _RULE = "#8a939e", "#1c2430", "#5b6573", "#e3e7ec"
_WIDTH = 760


class _Series(NamedTuple):
    name: str
    colour: str
    points: list[tuple[float, float]]


def colours(comparison: Comparison) -> dict[str, str]:
    others = [facts.name for facts in comparison.tokenizers if facts.name != comparison.reference]
    return {comparison.reference: _REFERENCE} | {n: _COLOURS[i % len(_COLOURS)] for i, n in enumerate(others)}


def fertility_figure(comparison: Comparison) -> str:
    """A bar for each tokenizer on each corpus, with its interval and its change against the reference."""
    palette = colours(comparison)
    left = 32 + 7.5 * max(len(_shorten(name)) for name in palette)
    parts, y = [], 8
    for corpus in comparison.corpora:
        total = corpus.total
        has_fertility = total.spaced and total.words > 0
        unit = "tokens a word" if has_fertility else "tokens per 100 bytes (fertility does not apply)"
        units = total.words if has_fertility else max(total.bytes, 1) / 100
        longest = max((m.fertility_interval or (0, m.tokens / units))[1] for m in total.measures.values())
        scale = (_WIDTH - left - 150) / (longest or 1)
        parts.append(_text(16, y + 20, _shorten(total.name, 44), weight=600, size=14))
        parts.append(_text(_WIDTH - 16, y + 20, f"{unit}; shorter is better", "end", _MUTED, size=12))
        y += 34
        for name, measures in total.measures.items():
            value = measures.tokens / units
            low, high = (left + scale * end for end in measures.fertility_interval or (value, value))
            parts.append(_text(left - 10, y + 15, _shorten(name), "end"))
            box = f'x="{left}" y="{y}" width="{scale * value:.1f}" height="20"'
            parts.append(f'<rect {box} rx="2" fill="{palette[name]}"/>')
            if measures.fertility_interval:
                parts.append(
                    f'<path d="M{low:.1f} {y + 6}v8m0 -4H{high:.1f}m0 -4v8" stroke="{_INK}" fill="none"/>'
                )
            parts.append(
                _text(high + 8, y + 15, f"{value:.3f}" if has_fertility else f"{value:.1f}", weight=600)
            )
            if measures.change is not None:
                change = "reference" if name == comparison.reference else signed(measures.change)
                parts.append(_text(_WIDTH - 16, y + 15, change, "end", _MUTED))
            y += 27
        y += 8
    return _svg("Fertility of each tokenizer", y + 4, parts)


def rank_figure(comparison: Comparison, corpus: CorpusResult) -> str:
    palette = colours(comparison)
    series = [
        _Series(name, palette[name], list(points)) for name, points in corpus.multi_word_by_rank.items()
    ]
    return _plot(series, "Rank by use in this text", "Multi-word share up to that rank", "{:.0%}".format)


def size_figure(comparison: Comparison, corpus: CorpusResult) -> str:
    """A line for each family of tokenizers, which is one point where there is one size."""
    palette = colours(comparison)
    families: dict[str, _Series] = {}
    for facts in comparison.tokenizers:
        series = families.setdefault(facts.family, _Series(facts.family, palette[facts.name], []))
        series.points.append((facts.size, corpus.total.measures[facts.name].tokens))
    return _plot(list(families.values()), "Vocabulary size", "Tokens in this text", _compact, marked=True)


def _plot(
    series: list[_Series], x_name: str, y_name: str, form: Callable[[float], str], marked: bool = False
) -> str:
    """Lines over a logarithmic x axis and a y axis that starts at zero."""
    left, right, top, bottom = 64, _WIDTH - 220, 40, 270
    points = [point for line in series for point in line.points] or [(1, 0)]
    margin = 1.5 if marked else 1.05
    x_low, x_high = min(x for x, _ in points) / margin, max(x for x, _ in points) * margin
    y_most = max(y for _, y in points) or 1
    step = min(value for value in _round_numbers(y_most / 50, y_most * 2) if value >= y_most / 5)
    steps = math.ceil(y_most / step)

    def place(x: float, y: float) -> tuple[float, float]:
        across = math.log(x / x_low) / math.log(x_high / x_low)
        return round(left + (right - left) * across, 1), round(
            bottom - (bottom - top) * y / (step * steps), 1
        )

    parts = [_text(16, 22, y_name, colour=_MUTED, size=12)]
    parts.append(_text((left + right) / 2, bottom + 40, f"{x_name} (log scale)", "middle", _MUTED, size=12))
    for tick in range(steps + 1):
        _, y = place(x_low, tick * step)
        parts.append(f'<path d="M{left} {y}H{right}" stroke="{_RULE}"/>')
        parts.append(_text(left - 8, y + 4, form(tick * step), "end", _MUTED, size=12))
    for value in _round_numbers(x_low, x_high, (1,) if x_high > 1000 * x_low else (1, 2, 5)):
        x, _ = place(value, 0)
        parts.append(f'<path d="M{x} {top}V{bottom + 4}" stroke="{_RULE}"/>')
        parts.append(_text(x, bottom + 19, _compact(value), "middle", _MUTED, size=12))
    for row, line in enumerate(series):
        placed = [place(x, y) for x, y in sorted(line.points)]
        path = " ".join(f"{x},{y}" for x, y in placed)
        parts.append(f'<polyline points="{path}" fill="none" stroke="{line.colour}" stroke-width="2"/>')
        if marked:
            parts += [f'<circle cx="{x}" cy="{y}" r="4" fill="{line.colour}"/>' for x, y in placed]
        parts.append(
            f'<rect x="{right + 18}" y="{top + 20 * row}" width="10" height="10" fill="{line.colour}"/>'
        )
        parts.append(_text(right + 34, top + 20 * row + 10, _shorten(line.name), size=12))
    return _svg(f"{y_name}, by {x_name.lower()}", max(bottom + 52, top + 20 * len(series)), parts)


def _round_numbers(low: float, high: float, leads: tuple[int, ...] = (1, 2, 5)) -> list[float]:
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    return [value for power in powers for lead in leads if low <= (value := lead * 10.0**power) <= high]


def _compact(value: float) -> str:
    for size, suffix in ((1e9, "B"), (1e6, "M"), (1e3, "k")):
        if value >= size:
            return f"{value / size:g}{suffix}"
    return f"{value:g}"


def _shorten(name: str, limit: int = 26) -> str:
    """Paths differ at their ends, so the start is what goes."""
    name = printable(name)
    return name if len(name) <= limit else "…" + name[1 - limit :]


def _text(
    x: float,
    y: float,
    text: str,
    anchor: str = "start",
    colour: str = _INK,
    weight: int = 400,
    size: int = 13,
) -> str:
    style = f'text-anchor="{anchor}" fill="{colour}" font-size="{size}" font-weight="{weight}"'
    return f'<text x="{x:.1f}" y="{y:.1f}" {style}>{escape(text)}</text>'


def _svg(title: str, height: int, parts: list[str]) -> str:
    opening = (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {_WIDTH} {height}" width="{_WIDTH}" '
        f'height="{height}" role="img" font-family="system-ui, Helvetica, Arial, sans-serif">'
    )
    background = '<rect width="100%" height="100%" rx="6" fill="#fff"/>'  # Keeps it legible on a dark page.
    return "\n".join([opening, f"<title>{escape(title)}</title>", background, *parts, "</svg>\n"])
