"""A comparison as tables of plain strings, which the terminal and the report both show."""

from typing import NamedTuple

from thundertok.analysis.results import Comparison, CorpusResult, Group, Interval, Measures
from thundertok.tokenizer.spelling import display

NOT_APPLICABLE = "n/a"


class Cell(NamedTuple):
    text: str
    aside: str = ""  # An interval, shown less prominently.


class Table(NamedTuple):
    title: str
    headers: list[str]
    sections: list[list[list[Cell]]]  # Rows, in runs that belong together.
    labels: int = 1  # How many columns hold names. The rest hold numbers.
    notes: tuple[str, ...] = ()


def printable(name: str) -> str:
    """A name from the user's files or arguments, with control characters spelled out."""
    return display(name.encode(errors="backslashreplace"))


def signed(change: float, digits: int = 1) -> str:
    return f"{change:+.{digits}%}".replace("-", "−")


def describe(group: Group) -> str:
    size = f"{group.bytes / 1e6:,.1f} MB" if group.bytes >= 1e5 else f"{group.bytes:,} bytes"
    return f"{group.documents:,} document{'s' * (group.documents != 1)}, {size}"


def length_table(corpus: CorpusResult, reference: str) -> Table:
    """How many tokens the whole corpus takes."""
    total = corpus.total
    rows = [
        [Cell(printable(name)), *_length_cells(measures, name == reference)]
        for name, measures in total.measures.items()
    ]
    losses = [
        f"{printable(name)} does not give back {measures.altered_documents:,} of {total.documents:,} "
        "documents exactly, so its count may leave text out."
        for name, measures in total.measures.items()
        if measures.altered_documents
    ]
    if corpus.skipped_records:
        losses.append(f"Bad records skipped: {corpus.skipped_records:,}.")
    title = f"{printable(total.name)}: {describe(total)}"
    return Table(title, ["Tokenizer", *_LENGTH_HEADERS], [rows], notes=(*_unspaced_note([total]), *losses))


def group_table(corpus: CorpusResult, reference: str, grouped_by: str) -> Table:
    sections = [
        [
            [
                Cell("" if row else printable(group.name)),
                Cell(printable(name)),
                *_length_cells(m, name == reference),
            ]
            for row, (name, m) in enumerate(group.measures.items())
        ]
        for group in corpus.groups
    ]
    column = printable(grouped_by)
    headers = [column, "Tokenizer", *_LENGTH_HEADERS]
    return Table(f"By {column}", headers, sections, labels=2, notes=_unspaced_note(corpus.groups))


def ends_table(corpus: CorpusResult, grouped_by: str) -> Table:
    """How often a prompt would end in the middle of a token, in the whole corpus and then in each group."""
    groups = [("(all)", corpus.total), *((printable(group.name), group) for group in corpus.groups)]
    skip = 0 if corpus.groups else 1  # The column of the groups' names.
    sections = [
        [
            [
                Cell("" if row else label),
                Cell(printable(name)),
                _number(measures.line_ends_inside, ".1%"),
                _number(measures.word_ends_inside, ".1%"),
            ][skip:]
            for row, (name, measures) in enumerate(group.measures.items())
        ]
        for label, group in groups
    ]
    headers = [printable(grouped_by), "Tokenizer", "Line ends", "Word ends"][skip:]
    return Table("Ends inside a token", headers, sections, labels=2 - skip)


def use_table(corpus: CorpusResult) -> Table:
    """Which kinds of token the corpus is made of."""
    headers = ["Tokenizer", "Multi-word", "Incomplete", "Byte fallback", "Unused", "Rényi", "MB/s"]
    rows = [
        [
            Cell(printable(name)),
            _number(measures.multi_word, ".1%"),
            _number(measures.incomplete, ".2%"),
            _number(measures.byte_fallback, ".2%"),
            _number(measures.unused, ".1%"),
            _number(measures.renyi_efficiency, ".3f"),
            _number(corpus.megabytes_per_second[name], ",.1f"),
        ]
        for name, measures in corpus.total.measures.items()
    ]
    return Table("Token use", headers, [rows])


def proxy_table(corpus: CorpusResult, reference: str) -> Table:
    base, rows = corpus.bigram_bits_per_byte.get(reference), []
    for name, bits in corpus.bigram_bits_per_byte.items():
        change = Cell(signed(bits / base - 1)) if bits and base and name != reference else Cell("")
        rows.append([Cell(printable(name)), _number(bits, ".3f"), change])
    note = (
        "This is no language model. It counts pairs of tokens in this text alone, so it is a first look at "
        "tokenizers of one size. `thundertok experiment` measures the real thing."
    )
    headers = ["Tokenizer", "Bits per byte", "Change"]
    return Table("A proxy for quality: a bigram model", headers, [rows], notes=(note,))


def vocabulary_table(comparison: Comparison) -> Table:
    headers = ["Tokenizer", "Size", "Multi-word", "Incomplete", f"Also in {printable(comparison.reference)}"]
    rows = [
        [
            Cell(printable(facts.name)),
            _number(facts.size, ","),
            _number(facts.multi_word, ".1%"),
            _number(facts.incomplete, ".2%"),
            _number(facts.overlap[comparison.reference], ".1%"),
        ]
        for facts in comparison.tokenizers
    ]
    return Table("Vocabularies", headers, [rows])


def overlap_table(comparison: Comparison) -> Table:
    names = [printable(facts.name) for facts in comparison.tokenizers]
    rows = [
        [Cell(name), *(_number(share, ".1%") for share in facts.overlap.values())]
        for name, facts in zip(names, comparison.tokenizers, strict=True)
    ]
    return Table(
        "Overlap: the share of each row's tokens that the column has too", ["Tokenizer", *names], [rows]
    )


def all_tables(comparison: Comparison) -> list[Table]:
    """What the command prints."""
    tables = []
    for corpus in comparison.corpora:
        tables.append(length_table(corpus, comparison.reference))
        if corpus.groups:
            tables.append(group_table(corpus, comparison.reference, comparison.grouped_by))
        tables += [use_table(corpus), ends_table(corpus, comparison.grouped_by)]
        tables.append(proxy_table(corpus, comparison.reference))
    return [*tables, vocabulary_table(comparison)]


_LENGTH_HEADERS = ["Tokens", "Fertility (95%)", "Bytes/token", "Change (95%)"]


def _length_cells(measures: Measures, is_reference: bool) -> list[Cell]:
    return [
        _number(measures.tokens, ","),
        _number(measures.fertility, ".3f", measures.fertility_interval),
        _number(measures.bytes_per_token, ".2f"),
        Cell("reference") if is_reference else _number(measures.change, "+.1%", measures.change_interval),
    ]


def _number(value: float | None, form: str, interval: Interval | None = None) -> Cell:
    if value is None:
        return Cell(NOT_APPLICABLE)
    aside = f"({interval[0]:{form}}, {interval[1]:{form}})".replace("%", "") if interval else ""
    return Cell(format(value, form).replace("-", "−"), aside.replace("-", "−"))


def _unspaced_note(groups: list[Group]) -> tuple[str, ...]:
    names = ", ".join(printable(group.name) for group in groups if not group.spaced)
    note = f"Fertility does not apply to {names}: the script has no spaces between words. Use bytes a token."
    return (note,) if names else ()
