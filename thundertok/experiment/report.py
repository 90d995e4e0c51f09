"""The report of an experiment: that of `compare`, led by what the models did."""

from importlib.resources import files

from thundertok.analysis import Comparison, compare
from thundertok.analysis.plots import Axis, Series, compact, palette, plot
from thundertok.analysis.report import render_page
from thundertok.analysis.tables import Table
from thundertok.experiment.config import ORIGINAL
from thundertok.experiment.plan import COMPARISON, REPORT, SUMMARY, Plan
from thundertok.experiment.summary import AVERAGE, BITS, Summary
from thundertok.experiment.tables import all_tables, describe_budget


def write_report(plan: Plan, summary: Summary) -> list[Table]:
    """Of whatever has finished. Gives its tables, and writes nothing if there is no tokenizer yet."""
    made = {name: step for name, step in plan.tokenizers.items() if plan.folder.exists(step.marker)}
    tokenizers = {name: plan.location(step) for name, step in made.items()}
    if summary.figures.get(ORIGINAL) and plan.config.base_model:
        tokenizers[ORIGINAL] = plan.location(None)
    if not tokenizers:
        return []
    comparison = compare(tokenizers, {"Held-out text": plan.valid}, options=plan.options)
    tables = all_tables(summary, comparison)
    colours = palette(summary.figures, summary.reference)
    trade_offs = [
        trade_off_figure(summary, comparison, colours, AVERAGE, "Multiple-choice average; higher is better"),
        trade_off_figure(summary, comparison, colours, BITS, "Bits per byte; lower is better"),
    ]
    curves = [
        loss_figure(summary, colours, "valid_bits_per_byte", "Validation bits per byte"),
        loss_figure(summary, colours, "loss", "Training loss, in nats a token"),
    ]
    page = render_page(
        comparison,
        (files(__package__) / "report.html").read_text("utf-8"),
        summary=summary,
        budget=describe_budget(summary),
        model_tables=tables,
        trade_offs=list(filter(None, trade_offs)),
        curves=list(filter(None, curves)),
    )
    documents = {COMPARISON: comparison.to_json(), SUMMARY: summary.to_json(), REPORT: page}
    plan.folder.publish({name: text.encode(errors="backslashreplace") for name, text in documents.items()})
    return tables


def trade_off_figure(
    summary: Summary, comparison: Comparison, colours: dict[str, str], key: str, title: str
) -> str:
    """The paper's first figure: quality against fertility, both relative to the reference."""
    lengths, reference = comparison.corpora[0].total.measures, summary.figures[summary.reference].get(key)
    if not reference or not reference.mean or summary.reference not in lengths:
        return ""
    series = []
    for name, figures in summary.figures.items():
        if key in figures and (tokenizer := summary.tokenizers[name]) in lengths:
            x = lengths[tokenizer].tokens / lengths[summary.reference].tokens - 1
            points = [(x, value / reference.mean - 1) for value in figures[key].by_seed.values()]
            series.append(Series(name, colours[name], points))
    return plot(
        series, Axis(f"Fertility against {summary.reference}", _percent), Axis(title, _percent), marked=True
    )


def loss_figure(summary: Summary, colours: dict[str, str], key: str, title: str) -> str:
    """A line a run. The untrained model is left out, as its loss would flatten the rest."""
    series = [
        Series(name, colours[name], points)
        for name, runs in summary.curves.items()
        for records in runs.values()
        if (points := [(line["tokens"], line[key]) for line in records if key in line and line["step"]])
    ]
    if not series:
        return ""
    is_sparse = max(len(line.points) for line in series) < 3
    return plot(
        series, Axis("Tokens trained on", compact, from_zero=True), Axis(title, "{:.4g}".format), is_sparse
    )


def _percent(share: float) -> str:
    return f"{100 * share:+.3g}%".replace("-", "−") if share else "0"
