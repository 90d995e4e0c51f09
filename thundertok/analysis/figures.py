"""The report's figures. Each is a complete SVG document, so it also works as a file of its own."""

from collections.abc import Callable

from thundertok.analysis import drawing
from thundertok.analysis.drawing import INK, MUTED, WIDTH, Series, compact, document, label, shorten
from thundertok.analysis.results import Comparison, CorpusResult
from thundertok.analysis.tables import signed


def fertility_figure(comparison: Comparison) -> str:
    """A bar for each tokenizer on each corpus, with its interval and its change against the reference."""
    colours = _colours(comparison)
    left = 32 + 7.5 * max(len(shorten(name)) for name in colours)
    parts, y = [], 8
    for corpus in comparison.corpora:
        total = corpus.total
        has_fertility = total.spaced and total.words > 0
        unit = "tokens a word" if has_fertility else "tokens per 100 bytes (fertility does not apply)"
        units = total.words if has_fertility else max(total.bytes, 1) / 100
        longest = max((m.fertility_interval or (0, m.tokens / units))[1] for m in total.measures.values())
        scale = (WIDTH - left - 150) / (longest or 1)
        parts.append(label(16, y + 20, shorten(total.name, 44), weight=600, size=14))
        parts.append(label(WIDTH - 16, y + 20, f"{unit}; shorter is better", "end", MUTED, size=12))
        y += 34
        for name, measures in total.measures.items():
            value = measures.tokens / units
            low, high = (left + scale * end for end in measures.fertility_interval or (value, value))
            parts.append(label(left - 10, y + 15, shorten(name), "end"))
            box = f'x="{left}" y="{y}" width="{scale * value:.1f}" height="20"'
            parts.append(f'<rect {box} rx="2" fill="{colours[name]}"/>')
            if measures.fertility_interval:
                parts.append(
                    f'<path d="M{low:.1f} {y + 6}v8m0 -4H{high:.1f}m0 -4v8" stroke="{INK}" fill="none"/>'
                )
            parts.append(
                label(high + 8, y + 15, f"{value:.3f}" if has_fertility else f"{value:.1f}", weight=600)
            )
            if measures.change is not None:
                change = "reference" if name == comparison.reference else signed(measures.change)
                parts.append(label(WIDTH - 16, y + 15, change, "end", MUTED))
            y += 27
        y += 8
    return document("Fertility of each tokenizer", y + 4, parts)


def rank_figure(comparison: Comparison, corpus: CorpusResult) -> str:
    colours = _colours(comparison)
    series = [Series(name, colours[name], list(points)) for name, points in corpus.multi_word_by_rank.items()]
    return _plot(series, "Rank by use in this text", "Multi-word share up to that rank", "{:.0%}".format)


def size_figure(comparison: Comparison, corpus: CorpusResult) -> str:
    """A line for each family of tokenizers, which is one point where there is one size."""
    colours = _colours(comparison)
    families: dict[str, Series] = {}
    for facts in comparison.tokenizers:
        series = families.setdefault(facts.family, Series(facts.family, colours[facts.name], []))
        series.points.append((facts.size, corpus.total.measures[facts.name].tokens))
    return _plot(list(families.values()), "Vocabulary size", "Tokens in this text", compact, marked=True)


def _colours(comparison: Comparison) -> dict[str, str]:
    return drawing.palette((facts.name for facts in comparison.tokenizers), comparison.reference)


def _plot(
    series: list[Series], x_name: str, y_name: str, form: Callable[[float], str], marked: bool = False
) -> str:
    """Lines over a logarithmic x axis and a y axis that starts at zero."""
    xs, ys = zip(*[point for line in series for point in line.points] or [(1, 0)], strict=True)
    across = drawing.logarithmic_axis(x_name, xs, 1.5 if marked else 1.05)
    return drawing.plot(series, across, drawing.linear_axis(y_name, [0, *ys], form), marked)
