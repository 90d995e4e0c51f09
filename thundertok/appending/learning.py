"""The most frequent merges over a text's old ids, under the default recipe's rules."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from thundertok.appending.bpe import Merge, PublishedBpe
from thundertok.baselines.merging import GAP, learn_merges
from thundertok.kernel.strings import Strings
from thundertok.tokenizer.sensitive import are_secrets
from thundertok.training.config import MOST_AUTO_PLACES, TrainConfig
from thundertok.training.cutting import public_stretches

_LONGEST = TrainConfig.model_fields["max_token_bytes"].default
_SURROUNDINGS = 12  # Tokens on each side. Occurrences that share them are copies of one place.
_DOCUMENTS_A_PLACE = 4  # Fewer documents than these for each place lower the demand.
_TIMES_AS_GENERAL, _BY_CHANCE = 3, 4  # The second is occurrences, which matter in a small text.


def learn(
    bpe: PublishedBpe, documents: Sequence[Sequence[str]], general: Sequence[str], count: int, threads: int
) -> list[Merge]:
    """Up to `count` merges, of which each start is the best of its length. A document is some texts.

    A merge that is far more frequent in `general` is left out. Comments in code would bring " of the",
    which saves little there and makes the model worse at all English.
    """
    texts = pa.array([text for document in documents for text in document], pa.large_string())
    added = "|".join(map(re.escape, sorted(bpe.added, key=len, reverse=True)))
    stretches, rows = public_stretches(texts, added)
    owners = np.repeat(np.arange(len(documents)), list(map(len, documents)))[rows]
    ids, bounds = bpe.tokenizer.encode_flat(stretches, threads)
    tokens, starts = np.insert(ids.astype(np.int32), bounds, GAP), bounds + np.arange(len(bounds))
    tokens[np.isin(tokens, list(bpe.added.values()))] = GAP

    spellings = list(bpe.tokenizer.spellings)
    parts = [[id_] for id_ in range(len(spellings))]
    sums = np.cumsum(np.random.default_rng(0).integers(2**64, size=len(parts), dtype=np.uint64)[tokens])
    least = min(MOST_AUTO_PLACES, max(1, len(documents) // _DOCUMENTS_A_PLACE))
    general_ids = bpe.tokenizer.encode_flat(general, threads)[0].astype(np.int32)
    in_general, in_workload = general_ids.tobytes(), ids.astype(np.int32).tobytes()

    def is_general(old_ids: list[int], places: np.ndarray) -> bool:
        """`places` lacks those that earlier merges took. The slow count of them all is seldom needed."""
        run = np.array(old_ids, np.int32).tobytes()
        excess = (in_general.count(run) - _BY_CHANCE) * len(ids) / _TIMES_AS_GENERAL
        return excess > len(places) * len(general_ids) and excess > in_workload.count(run) * len(general_ids)

    def is_widespread(places: np.ndarray) -> bool:
        around = sums.take(places + _SURROUNDINGS, mode="clip") - sums.take(
            places - _SURROUNDINGS, mode="clip"
        )
        pages = owners[np.searchsorted(starts, places) - 1]
        return len(np.unique(around)) >= max(least, 2) and len(np.unique(pages)) >= least

    def allow(left: int, right: int, places: np.ndarray) -> bool:
        token, old_ids = spellings[left] + spellings[right], parts[left] + parts[right]
        is_allowed = (
            len(token) <= _LONGEST
            and not any(unicodedata.category(each)[0] == "N" for each in token.decode(errors="ignore"))
            and is_widespread(places)
            and bpe.can_merge(spellings[left], spellings[right], old_ids)
            and not is_general(old_ids, places)
            and not are_secrets(Strings.from_list([token]))[0]
        )
        if is_allowed:
            parts.append(old_ids)
        return is_allowed

    return learn_merges(tokens, spellings, len(spellings) + count, allow)
