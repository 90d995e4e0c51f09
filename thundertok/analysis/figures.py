"""The report's figures. Each is a complete SVG document, so it also works as a file of its own."""

from thundertok.analysis.plots import (
    INK,
    MUTED,
    Axis,
    Series,
    as_svg,
    compact,
    new_figure,
    palette,
    plot,
    shorten,
)
from thundertok.analysis.results import Comparison, CorpusResult
from thundertok.analysis.tables import signed


def fertility_figure(comparison: Comparison) -> str:
    """A bar for each tokenizer on each corpus, with its interval and its change against the reference."""
    colours, totals = _colours(comparison), [corpus.total for corpus in comparison.corpora]
    with new_figure(len(totals) * (0.55 + 0.29 * len(colours))) as figure:
        for axes, total in zip(figure.subplots(len(totals), squeeze=False).flat, totals, strict=True):
            has_fertility = total.spaced and total.words > 0
            unit = "tokens a word" if has_fertility else "tokens per 100 bytes (fertility does not apply)"
            units = total.words if has_fertility else max(total.bytes, 1) / 100
            for row, (name, measures) in enumerate(total.measures.items()):
                value = measures.tokens / units
                axes.barh(row, value, 0.74, color=colours[name])
                low, high = measures.fertility_interval or (value, value)
                if measures.fertility_interval:
                    axes.plot([low, high], [row, row], "|-", color=INK, linewidth=0.8)
                label = f"{value:.3f}" if has_fertility else f"{value:.1f}"
                axes.annotate(
                    label, (high, row), (6, 0), textcoords="offset points", va="center", weight="bold"
                )
                if measures.change is not None:
                    change = "reference" if name == comparison.reference else signed(measures.change)
                    axes.text(
                        1,
                        row,
                        change,
                        transform=axes.get_yaxis_transform(),
                        ha="right",
                        va="center",
                        color=MUTED,
                    )
            axes.set_yticks(range(len(total.measures)), map(shorten, total.measures), color=INK)
            axes.set(xticks=[], xmargin=0.27, ylim=(len(total.measures) - 0.5, -0.5))
            axes.set_title(shorten(total.name, 26), loc="left", weight="bold", size=10)
            axes.set_title(f"{unit}; shorter is better", loc="right", color=MUTED, size=8.5)
        return as_svg(figure, "Fertility of each tokenizer")


def rank_figure(comparison: Comparison, corpus: CorpusResult) -> str:
    colours = _colours(comparison)
    series = [Series(name, colours[name], list(points)) for name, points in corpus.multi_word_by_rank.items()]
    across = Axis("Rank by use in this text", compact, is_logarithmic=True)
    return plot(
        series, across, Axis("Multi-word share up to that rank", lambda y: f"{100 * y:g}%", from_zero=True)
    )


def size_figure(comparison: Comparison, corpus: CorpusResult) -> str:
    """A line for each family of tokenizers, which is one point where there is one size."""
    colours = _colours(comparison)
    families: dict[str, Series] = {}
    for facts in comparison.tokenizers:
        series = families.setdefault(facts.family, Series(facts.family, colours[facts.name], []))
        series.points.append((facts.size, corpus.total.measures[facts.name].tokens))
    across = Axis("Vocabulary size", compact, is_logarithmic=True)
    return plot(
        list(families.values()), across, Axis("Tokens in this text", compact, from_zero=True), marked=True
    )


def _colours(comparison: Comparison) -> dict[str, str]:
    return palette((facts.name for facts in comparison.tokenizers), comparison.reference)
