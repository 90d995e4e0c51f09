"""An experiment as the paper's tables."""

from thundertok.analysis.results import Comparison
from thundertok.analysis.tables import NOT_APPLICABLE, Cell, Table, signed
from thundertok.evaluation.suites import BENCHMARKS
from thundertok.experiment.summary import AVERAGE, BITS, PACE, SECONDS, TOKENS, Summary

_MISSING = Cell("missing")
_VERDICTS = {True: "beyond the noise", False: "within the noise", None: "noise unknown"}


def all_tables(summary: Summary, comparison: Comparison) -> list[Table]:
    choice = [task for task in summary.benchmarks if not BENCHMARKS[task].generates]
    generation = [task for task in summary.benchmarks if BENCHMARKS[task].generates]
    tables = [_text_table(summary, comparison)]
    if choice:
        tables.append(
            _benchmark_table(summary, "Multiple choice, %", _columns(choice) | {"Average": AVERAGE})
        )
    if generation:
        tables.append(_benchmark_table(summary, "Generation, %", _columns(generation)))
    if any(SECONDS in figures for figures in summary.figures.values()):
        tables.append(_time_table(summary))
    return tables


def _text_table(summary: Summary, comparison: Comparison) -> Table:
    lengths, rows = comparison.corpora[0].total.measures, []
    for name in summary.figures:
        cells = [_MISSING, _MISSING]
        if name in lengths:
            fertility, change = lengths[name].fertility, lengths[name].change
            is_compared = change is not None and name != summary.reference == comparison.reference
            cells = [
                Cell(NOT_APPLICABLE if fertility is None else f"{fertility:.3f}"),
                Cell(signed(change or 0) if is_compared else ""),
            ]
        rows.append([Cell(name), *cells, _mean(summary, name, BITS, ".4f"), *_change(summary, name, BITS)])
    headers = ["Tokenizer", "Fertility", "Tokens", "Bits per byte", "Change (95%)", ""]
    note = (
        f"Beside a mean is its standard deviation over the seeds. Changes are against {summary.reference}. "
        "The noise is Welch's 95% interval over the seeds; with one seed it is unknown."
    )
    return Table("Held-out text", headers, [rows], notes=(note,))


def _columns(tasks: list[str]) -> dict[str, str]:
    """Only IFEval has two metrics."""
    columns = {}
    for task in tasks:
        title, metrics = BENCHMARKS[task].title, BENCHMARKS[task].metrics
        for metric in metrics:
            kind = "" if len(metrics) == 1 else " loose" if "loose" in metric else " strict"
            columns[title + kind] = f"{task}/{metric}"
    return columns


def _benchmark_table(summary: Summary, title: str, columns: dict[str, str]) -> Table:
    rows, is_known = [], False
    for name, figures in summary.figures.items():
        row = [Cell(name)]
        for key in columns.values():
            cell, figure = _mean(summary, name, key, ".2f", 100), figures.get(key)
            if figure and figure.exceeds_noise and figure.difference:
                cell = cell._replace(text=f"{'▲' if figure.difference > 0 else '▼'} {cell.text}")
            is_known |= figure is not None and figure.margin is not None
            row.append(cell)
        rows.append(row)
    note = (
        f"▲ and ▼ differ from {summary.reference} by more than the noise, as one in twenty does by chance."
        if is_known
        else "The noise is unknown, so no difference here is established. Add seeds."
    )
    return Table(title, ["Tokenizer", *columns], [rows], notes=(note,))


def _time_table(summary: Summary) -> Table:
    rows = [
        [
            Cell(name),
            _mean(summary, name, TOKENS, ",.0f")._replace(aside=""),
            _change(summary, name, TOKENS)[0],
            _mean(summary, name, PACE, ".3f"),
            _mean(summary, name, SECONDS, ".1f"),
            *_change(summary, name, SECONDS),
        ]
        for name in summary.figures
    ]
    headers = ["Tokenizer", "Tokens", "Change", "ms a token", "Seconds", "Change (95%)", ""]
    note = "The models of a seed were timed in turns, so the change and its noise are taken seed by seed."
    return Table("Inference time", headers, [rows], notes=(note,))


def _mean(summary: Summary, name: str, key: str, form: str, scale: float = 1) -> Cell:
    if not (figure := summary.figures[name].get(key)):
        return _MISSING
    asides = [] if figure.deviation is None else [f"±{figure.deviation * scale:{form}}"]
    if len(figure.by_seed) < summary.seeds[name]:
        asides.append(f"({len(figure.by_seed)} of {summary.seeds[name]} seeds)")
    return Cell(format(figure.mean * scale, form), " ".join(asides))


def _change(summary: Summary, name: str, key: str) -> list[Cell]:
    """As a share of the reference, and the verdict on it."""
    figure = summary.figures[name].get(key)
    if not figure or figure.difference is None or not (base := summary.figures[summary.reference][key].mean):
        return [Cell(""), Cell("")]
    margin = "" if figure.margin is None else f"±{figure.margin / base:.1%}"
    return [Cell(signed(figure.difference / base), margin), Cell(_VERDICTS[figure.exceeds_noise])]
