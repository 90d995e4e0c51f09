"""Measure tokenizers against each other on a corpus, and present the result."""

from thundertok.analysis.comparison import compare
from thundertok.analysis.figures import fertility_figure
from thundertok.analysis.report import render_report
from thundertok.analysis.results import Comparison

__all__ = ["Comparison", "compare", "fertility_figure", "render_report"]
