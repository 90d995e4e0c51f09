"""extension.json: what `extend` measured, before and after."""

from typing import Any

from thundertok.lm.extending.vocabulary import Extension
from thundertok.lm.extending.workload import Workload, size_of

EXTENSION = "extension.json"
MARGIN = 0.02  # A model that needs so many more bits per byte is called worse.
TEXTS = {"workload": "the workload", "general": "general text"}


def tokenizer_record(extension: Extension, workload: Workload) -> dict[str, Any]:
    return {
        "added": len(extension.parts),
        "held_out": {"documents": len(workload.held), "bytes": sum(map(size_of, workload.held))},
        "tokens": [{"added": added, "tokens": tokens} for added, tokens in extension.tokens.items()],
    }


def worse_on(record: dict[str, Any]) -> dict[str, float]:
    """The rise in bits per byte on each text where that is beyond the margin."""
    bits = record.get("bits_per_byte", {})
    rises = {TEXTS[text]: figures["after"] / figures["before"] - 1 for text, figures in bits.items()}
    return {text: rise for text, rise in rises.items() if not rise <= MARGIN}
