"""Where the default's models need more bits than BPE's. Run `quality.py` or `gpu.py` first.

Both read the same text. It is cut wherever both tokenizers end a token, and each stretch counts as the first
of `PLACES` that fits it.
"""

import math
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from common import Bench, print_table, texts_of
from quality import held_out

from thundertok.evaluation.bits import Window, strided
from thundertok.evaluation.model import EvaluatedModel
from thundertok.evaluation.spellings import wasted_bits
from thundertok.lm.models import StoredModel

ROWS = ("bpe", "default")
PLACES = (
    "A phrase, or any text that we write in fewer tokens",
    "What follows a phrase",
    "Text that BPE writes in fewer tokens",
    "Text that is cut elsewhere, into as many tokens",
    "The same token, of punctuation or white space",
    "The same token, of letters or digits",
)


class Scored(NamedTuple):
    """For each token of a text: where it ends, its bits, and those of them that went to other spellings."""

    ends: np.ndarray
    bits: np.ndarray
    wasted: np.ndarray


def scored(model: EvaluatedModel, window: Window, text: str) -> Scored:
    """In the windows of `evaluate`."""
    ids = model.tokenizer.encode(text)
    spans, _ = strided([model.start_id, *ids], model.byte_lengths[ids], window)
    with torch.inference_mode():
        logits = [
            model.model(torch.tensor([each.ids[:-1]]), logits_to_keep=each.scored).logits[0] for each in spans
        ]
    bits = -torch.cat(logits).log_softmax(-1)[range(len(ids)), ids].numpy() / math.log(2)
    return Scored(np.cumsum(model.byte_lengths[ids]), bits, wasted_bits(model, ids, spans))


def stretches(text: bytes, bpe: Scored, ours: Scored) -> Iterator[tuple[str, int, slice, slice]]:
    """The place and the bytes of each, and its tokens on both sides."""
    cuts, was_phrase = [0, *np.intersect1d(bpe.ends, ours.ends)], False
    theirs, own = (np.searchsorted(each.ends, cuts, side="right") for each in (bpe, ours))
    for (start, end), one, other in zip(pairwise(cuts), pairwise(theirs), pairwise(own), strict=True):
        saved, count = (one[1] - one[0]) - (other[1] - other[0]), other[1] - other[0]
        is_sign = not any(map(str.isalnum, text[start:end].decode(errors="ignore")))
        fits = (saved > 0, was_phrase, saved < 0, count > 1, is_sign, True)
        yield PLACES[fits.index(True)], end - start, slice(*one), slice(*other)
        was_phrase = saved > 0


def split(models: list[Path], texts: list[str]) -> None:
    readers = [(EvaluatedModel(str(each), False), Window.of(StoredModel(str(each)), None)) for each in models]
    sums: dict[str, Counter[str]] = {place: Counter() for place in (*PLACES, "All")}
    for text in texts:
        bpe, ours = (scored(*reader, text) for reader in readers)
        for place, size, one, other in stretches(text.encode(), bpe, ours):
            found = {"bytes": size, "bpe": float(bpe.bits[one].sum()), "ours": float(ours.bits[other].sum())}
            found |= {"bpe wasted": float(bpe.wasted[one].sum()), "wasted": float(ours.wasted[other].sum())}
            sums[place].update(found)
            sums["All"].update(found)
    whole = sums["All"]
    rows = [
        [
            place,
            f"{each['bytes'] / whole['bytes']:.1%}",
            f"{(each['ours'] - each['bpe']) / whole['bpe']:+.2%}",
            *(f"{each[key] / whole['bpe']:.2%}" for key in ("bpe wasted", "wasted")),
        ]
        for place, each in sums.items()
    ]
    title = (
        f"{models[0].parents[1].name}: in shares of BPE's {whole['bpe'] / whole['bytes']:.4f} bits per byte"
    )
    print_table(title, ["Place", "Bytes", "Our further bits", "BPE's on other spellings", "Ours"], rows)
    fair = (whole["ours"] - whole["wasted"]) / (whole["bpe"] - whole["bpe wasted"]) - 1
    print(f"\nWithout other spellings on either side, the gap is {fair:+.2%}.")


if __name__ == "__main__":
    bench = Bench(__doc__)
    folders = [bench.work / "quality/english/models", *sorted(bench.work.glob("gpu/quality/*"))]
    if not (pairs := [[folder / row / "seed-0" for row in ROWS] for folder in folders if folder.exists()]):
        raise SystemExit(f"{bench.work} has no models. Run quality.py or gpu.py with the same --work.")
    for pair in pairs:
        split(pair, texts_of(held_out(bench, "english")))
