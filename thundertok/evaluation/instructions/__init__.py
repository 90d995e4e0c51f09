"""The instruction checks of Ko-IFEval. `checks.py` has the rule of each."""

from thundertok.evaluation.instructions.verdicts import check_korean_row, korean_verdicts

__all__ = ["check_korean_row", "korean_verdicts"]
