"""Files, folders, globs, URLs, iterables and Ray Datasets, read as documents."""

from thundertok.corpus.corpus import Corpus, Source, open_corpus
from thundertok.corpus.reading.piece import Piece, ReadOptions, Tally
from thundertok.corpus.sampling.documents import Sample, Selection, Survey, survey

__all__ = [
    "Corpus",
    "Piece",
    "ReadOptions",
    "Sample",
    "Selection",
    "Source",
    "Survey",
    "Tally",
    "open_corpus",
    "survey",
]
