"""Algorithm 1 of the paper. The same loop drives threads and Ray actors."""

from thundertok.errors import ThunderTokError
from thundertok.tokenizer.vocabulary import FIRST_LEARNED_ID
from thundertok.training.checkpoints import Checkpoints
from thundertok.training.config import TrainConfig, sizes_of, specials_of
from thundertok.training.pruning import Candidates
from thundertok.training.seeds import seed_vocabulary
from thundertok.training.shards import Shards


def learn(shards: Shards, config: TrainConfig, checkpoints: Checkpoints) -> dict[int, Candidates]:
    """The final tokens for each vocabulary size.

    A size branches off where the next round would pass it, so it gets what a run for it alone would.
    """
    seeds = checkpoints.strings("seeds", lambda: seed_vocabulary(shards, config))
    candidates = Candidates.of(seeds, config)
    other_ids = FIRST_LEARNED_ID + len(specials_of(config).tokens)
    _check_enough(len(candidates) + other_ids, sizes_of(config)[0])

    def measure(candidates: Candidates, step: str) -> Candidates:
        detail = f"{len(candidates) + other_ids:,} tokens"
        usage = checkpoints.arrays(
            step, lambda: shards.evaluate(seeds.strings, candidates.log_probabilities(), detail)
        )
        return candidates.measured(**usage)

    results = {}
    candidates = measure(candidates, "round-1")
    rounds = 1
    for size in sizes_of(config):
        while candidates.next_size() > size - other_ids:
            rounds += 1
            candidates = measure(candidates.keep_best(candidates.next_size()), f"round-{rounds}")
        results[size] = measure(candidates.keep_best(size - other_ids), f"final-{size}")
    return results


def _check_enough(possible: int, wanted: int) -> None:
    if possible < wanted:
        raise ThunderTokError(
            f"this corpus fills a vocabulary of {possible:,}, smaller than --vocab-size {wanted}. "
            f"Add text, or ask for {possible} or less."
        )
