"""From the seeds to the candidates of the first round."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from thundertok.errors import ThunderTokError
from thundertok.tokenizer.files import Contents
from thundertok.training.automatic import Fixed, discount_phrases, fixed_for, places_for
from thundertok.training.checkpoints import StageCache
from thundertok.training.config import TrainConfig, most_places, other_ids_of, sizes_of
from thundertok.training.constraints import Constraints
from thundertok.training.rounds.pruning import Candidates
from thundertok.training.stages.seeding import seed_vocabulary
from thundertok.training.workers.shards import Shards


class Start:
    """The seeds, and which of them a vocabulary of some size starts from."""

    def __init__(
        self, shards: Shards, config: TrainConfig, base: Contents | None, checkpoints: StageCache
    ) -> None:
        self._config, self._base = config, base
        self._fixed: dict[int, Fixed] = {}
        found = checkpoints.strings("seeds", lambda: seed_vocabulary(shards, config))
        # The largest size has all the fixed tokens that any has.
        size = sizes_of(config)[0]
        fixed = self._fixed[size] = fixed_for(config, size, found)
        seeds = Constraints(config, base, fixed).with_kept(found)
        self._seeds, self._found = seeds, len(found.counts)
        self._places = np.ones(len(seeds.counts), np.uint8)
        del found
        self._pages_a_line: np.ndarray | None = None
        with ThreadPoolExecutor(1) as pool:  # The automaton is built on one core, so the other is free.
            first = pool.submit(self._allowed_under, fixed)
            if most_places(config) > 1:
                places = checkpoints.arrays("places", lambda: shards.places(seeds.strings))
                self._places, self._pages_a_line = places["count"], places.get("pages_a_line")
        self._allowed = {fixed: first.result()}
        if config.min_places == "auto":
            self._places = discount_phrases(seeds, self._places)

    def rules(self, size: int) -> tuple[Fixed, int]:
        """The fixed tokens, and the places that every other token needs."""
        if size not in self._fixed:
            self._fixed[size] = fixed_for(self._config, size, self._seeds.part(0, self._found))
        fixed = self._fixed[size]
        return fixed, places_for(self.candidates(fixed, 1), self._places, size)

    def _allowed_under(self, fixed: Fixed) -> Candidates:
        return Constraints(self._config, self._base, fixed).candidates(self._seeds, self._found)

    def candidates(self, fixed: Fixed, places: int) -> Candidates:
        if fixed not in self._allowed:
            self._allowed[fixed] = self._allowed_under(fixed)
        allowed = replace(self._allowed[fixed], pages_a_line=self._pages_a_line)
        return allowed.without(self._places < places) if places > 1 else allowed

    def check_enough(self, secrets: int) -> None:
        config = self._config
        wanted = possible = sizes_of(config)[0]
        # A smaller size may have fewer fixed tokens to fill it with.
        while (filled := len(self.candidates(*self.rules(possible))) + other_ids_of(config)) < possible:
            possible = filled
        if possible < wanted:
            fewer_places = f" lower min_places from {config.min_places}," * (
                config.min_places not in (1, "auto")
            )
            left_out = f"{secrets:,} keys and e-mail addresses were left out of it. " * bool(secrets)
            raise ThunderTokError(
                f"this corpus fills a vocabulary of {possible:,}, smaller than --vocab-size {wanted}. "
                f"{left_out}Add text,{fewer_places} or ask for {possible} or less."
            )
