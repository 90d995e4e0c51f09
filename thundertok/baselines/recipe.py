"""The choices that a baseline shares with Thunder-Tok's config, and SuperBPE's own."""

from typing import Annotated

from pydantic import Field

from thundertok.errors import ThunderTokError
from thundertok.tokenizer.pretokenizer import Cuts, Digits
from thundertok.utils.settings import Count, Settings


class BaselineRecipe(Settings):
    digits: Digits = "learned"
    cuts: Cuts = "paper"  # What SuperBPE's second stage does not cross.
    switch_percent: Annotated[Count, Field(le=100)] = 90  # SuperBPE's first stage, of the vocabulary.

    def check_for(self, kind: str) -> None:
        changed = self.model_dump(exclude_defaults=True, exclude={"digits"})
        if changed and kind != "superbpe":
            raise ThunderTokError(f"{min(changed)} is for superbpe alone. Leave it out for {kind}.")
