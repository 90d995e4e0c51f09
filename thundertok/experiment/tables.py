"""An experiment as the paper's tables."""

from statistics import fmean

from thundertok.analysis.results import Comparison
from thundertok.analysis.tables import NOT_APPLICABLE, Cell, Table, printable, signed
from thundertok.evaluation.suites import BENCHMARKS
from thundertok.experiment.summary import AVERAGE, BITS, GROUP, PACE, PROMPTS_CUT, SECONDS, TOKENS, Summary

_MISSING = Cell("missing")
_VERDICTS = {True: "beyond the noise", False: "within the noise", None: "noise unknown"}


def all_tables(summary: Summary, comparison: Comparison) -> list[Table]:
    choice = [task for task in summary.benchmarks if not BENCHMARKS[task].generates]
    generation = [task for task in summary.benchmarks if BENCHMARKS[task].generates]
    tables = [_text_table(summary, comparison)]
    if groups := sorted({key for row in summary.figures.values() for key in row if key.startswith(GROUP)}):
        tables.append(_group_table(summary, groups))
    if choice:
        tables.append(
            _benchmark_table(summary, "Multiple choice, %", _columns(choice) | {"Average": AVERAGE})
        )
    if generation:
        tables.append(_benchmark_table(summary, "Generation, %", _columns(generation)))
    if any(each.mean for row in summary.figures.values() for key, each in row.items() if _is_cut(key)):
        tables.append(_cut_table(summary))
    if summary.work:
        tables.append(_work_table(summary))
    if any(SECONDS in figures for figures in summary.figures.values()):
        tables.append(_time_table(summary))
    return tables


def _text_table(summary: Summary, comparison: Comparison) -> Table:
    lengths, rows = comparison.corpora[0].total.measures, []
    for name, tokenizer in summary.tokenizers.items():
        cells = [_MISSING, _MISSING]
        if tokenizer in lengths:
            fertility, change = lengths[tokenizer].fertility, lengths[tokenizer].change
            is_compared = change is not None and tokenizer != summary.reference == comparison.reference
            cells = [
                Cell(NOT_APPLICABLE if fertility is None else f"{fertility:.3f}"),
                Cell(signed(change or 0) if is_compared else ""),
            ]
        rows.append([Cell(name), *cells, _mean(summary, name, BITS, ".4f"), *_change(summary, name, BITS, 2)])
    headers = ["Tokenizer", "Fertility", "Tokens", "Bits per byte", "Change (95%)", ""]
    note = (
        f"Beside a mean is its standard deviation over the seeds. Changes are against {summary.reference}. "
        "The noise is the 95% interval of the differences between runs of the same seed, or Welch's where "
        "a seed is missing. With one seed it is unknown."
    )
    return Table(f"Held-out text, at equal {summary.equal}", headers, [rows], notes=(note,))


def _group_table(summary: Summary, groups: list[str]) -> Table:
    sections = [
        [
            [
                Cell(printable(key.removeprefix(GROUP))),
                Cell(name),
                _mean(summary, name, key, ".4f"),
                *_change(summary, name, key, 2),
            ]
            for name in summary.figures
        ]
        for key in groups
    ]
    headers = ["Group", "Tokenizer", "Bits per byte", "Change (95%)", ""]
    return Table("Held-out text by group", headers, sections, labels=2)


def _is_cut(key: str) -> bool:
    return key.endswith(PROMPTS_CUT) and not key.startswith(GROUP)


def _cut_table(summary: Summary) -> Table:
    rows = [
        [Cell(name), *(_mean(summary, name, task + PROMPTS_CUT, ".1f", 100) for task in summary.benchmarks)]
        for name in summary.figures
    ]
    headers = ["Tokenizer", *(BENCHMARKS[task].title for task in summary.benchmarks)]
    note = (
        "These did not fit the model, which favours a tokenizer with fewer tokens. To give every model the "
        "same text, lower prompt_bytes until none is cut."
    )
    return Table(
        "Prompts cut, %", headers, [[[c._replace(aside="") for c in r] for r in rows]], notes=(note,)
    )


def _work_table(summary: Summary) -> Table:
    def mean(runs: dict[int, dict[str, float]], key: str, form: str) -> Cell:
        values = [run[key] for run in runs.values() if key in run]
        return Cell(format(fmean(values), form) if values else "unknown")

    forms = {"step": ",.0f", "tokens": ",.0f", "bytes": ",.0f", "flops": ".3g"}
    rows = [
        [Cell(name), *(mean(runs, key, form) for key, form in forms.items())]
        for name, runs in summary.work.items()
    ]
    headers = ["Tokenizer", "Steps", "Tokens", "Bytes", "Operations"]
    return Table("Training, a run", headers, [rows], notes=(describe_budget(summary),))


def describe_budget(summary: Summary) -> str:
    if summary.equal == "bytes":
        what = (
            f"the same bytes in the same order, in windows of {summary.window_bytes:,} bytes. One that needs "
            "fewer tokens therefore gets less arithmetic."
        )
    else:
        what = "the same number of tokens. One that needs fewer tokens therefore sees more text."
    has_variants = any(name != tokenizer for name, tokenizer in summary.tokenizers.items())
    return (
        f"Each tokenizer's model is trained on {what}" + " A variant may have its own budget." * has_variants
    )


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


def _change(summary: Summary, name: str, key: str, digits: int = 1) -> list[Cell]:
    """As a share of the reference, and the verdict on it."""
    figure = summary.figures[name].get(key)
    if not figure or figure.difference is None or not (base := summary.figures[summary.reference][key].mean):
        return [Cell(""), Cell("")]
    margin = "" if figure.margin is None else f"±{figure.margin / base:.{digits}%}"
    return [Cell(signed(figure.difference / base, digits), margin), Cell(_VERDICTS[figure.exceeds_noise])]
