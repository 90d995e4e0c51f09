"""A comparison as one HTML file that needs no network."""

import base64
import gzip
import hashlib
import json
from importlib.resources import files
from typing import Any, NamedTuple

from thundertok.analysis import figures, tables
from thundertok.analysis.results import Comparison, CorpusResult, TokenDetail
from thundertok.analysis.vocabulary import unused_ids
from thundertok.errors import require
from thundertok.tokenizer.spelling import display, is_incomplete, is_multi_word
from thundertok.version import __version__

UNUSED_SHOWN = 40


class _Chip(NamedTuple):
    """A token as the page draws it."""

    id: int
    text: str
    kind: str


def render_report(comparison: Comparison) -> str:
    return render_page(comparison, '{% extends "report.html" %}')


def render_page(comparison: Comparison, template: str, **more: Any) -> str:
    """`template` extends the report, and may fill its blocks from `more`."""
    jinja2 = require("jinja2", "compare", "The report")
    page = files(__package__) / "page"
    script = (page / "search.js").read_text("utf-8")
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(lambda name: (page / name).read_text("utf-8")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"printable": tables.printable}
    return environment.from_string(template).render(
        comparison=comparison,
        tables=tables,
        figures=figures,
        chips=_chips,
        headline=_headline,
        unused=_unused,
        version=__version__,
        style=(page / "report.css").read_text("utf-8"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        vocabularies=_pack_vocabularies(comparison),
        **more,
    )


def _headline(corpus: CorpusResult, reference: str) -> tuple[str, str]:
    """The answer in a figure and a phrase: how the shortest of the others compares with the reference."""
    measures = corpus.total.measures
    others = [name for name in measures if name != reference]
    lossless = [name for name in others if not measures[name].altered_documents]
    best = min(lossless or others, key=lambda name: measures[name].tokens, default=reference)
    change = measures[best].change
    if best == reference or change is None:
        return f"{measures[best].tokens:,} tokens", f"with {best}"
    if change == 0:
        return "As many tokens", f"with {best} as with {reference}"
    return (
        f"{abs(change):.1%} {'fewer' if change < 0 else 'more'} tokens",
        f"with {best} than with {reference}",
    )


def _chips(detail: TokenDetail, ids: list[int]) -> list[_Chip]:
    return [_Chip(id, display(detail.spellings[id]), _kind(detail, id)) for id in ids]


def _kind(detail: TokenDetail, id: int) -> str:
    if not detail.is_ordinary[id]:
        return "special"
    if is_incomplete(detail.spellings[id]):
        return "partial"
    return "phrase" if is_multi_word(detail.spellings[id]) else "plain"


def _unused(detail: TokenDetail) -> tuple[int, list[int]]:
    """How many tokens no corpus used, and the first learned ones: training ranked those highest."""
    ids = unused_ids(detail.is_ordinary, detail.is_learned, detail.uses)
    return len(ids), [id for id in ids[:UNUSED_SHOWN] if detail.is_learned[id]]


def _pack_vocabularies(comparison: Comparison) -> str:
    """Every token for the search, as gzip in base64: a third of the size, and free of any markup."""
    vocabularies = [
        {
            "name": tables.printable(name),
            "texts": [display(spelling) for spelling in detail.spellings],
            "kinds": [_kind(detail, id) for id in range(len(detail.spellings))],
            "uses": detail.uses.tolist(),
        }
        for name, detail in comparison.details.items()
    ]
    data = json.dumps(vocabularies, ensure_ascii=False, separators=(",", ":")).encode()
    return base64.b64encode(gzip.compress(data, compresslevel=6, mtime=0)).decode()
