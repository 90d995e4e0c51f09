"""What an export tells its caller."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Agreement:
    """How the target's ids compare with ours. A token differs if the target lacks it at that place."""

    texts: int
    different_texts: int
    tokens: int
    different_tokens: int

    @property
    def share(self) -> float:
        """Of our tokens, those that differ."""
        return self.different_tokens / self.tokens


@dataclass(frozen=True)
class Exported:
    files: list[str]  # Without credentials.
    notes: list[str]  # What the target will do otherwise than we do.
    agreement: Agreement | None = None  # None for a token stream, whose ids stay as they are.
