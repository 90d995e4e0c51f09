"""From the seeds to the candidates of the first round."""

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
        found = checkpoints.strings("seeds", lambda: seed_vocabulary(shards, config))
        # The largest size has all the fixed tokens that any has.
        seeds = Constraints(config, base, fixed_for(config, sizes_of(config)[0], found)).with_kept(found)
        self._seeds, self._found = seeds, len(found.counts)
        self._places = np.ones(len(seeds.counts), np.uint8)
        del found
        self._allowed: dict[Fixed, Candidates] = {}
        if most_places(config) > 1:
            self._places = checkpoints.array("places", lambda: shards.places(seeds.strings))
        if config.min_places == "auto":
            self._places = discount_phrases(seeds, self._places)

    def rules(self, size: int) -> tuple[Fixed, int]:
        """The fixed tokens, and the places that every other token needs."""
        fixed = fixed_for(self._config, size, self._seeds.part(0, self._found))
        return fixed, places_for(self.candidates(fixed, 1), self._places, size)

    def candidates(self, fixed: Fixed, places: int) -> Candidates:
        if fixed not in self._allowed:
            constraints = Constraints(self._config, self._base, fixed)
            self._allowed[fixed] = constraints.candidates(self._seeds, self._found)
        return self._allowed[fixed].without(self._places < places) if places > 1 else self._allowed[fixed]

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
