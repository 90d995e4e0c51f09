"""Reads the tokenizer that a run extends, and makes the run's config agree with it."""

from dataclasses import asdict, replace

from thundertok.errors import ThunderTokError
from thundertok.storage import redact
from thundertok.tokenizer.chat_templates import TAGS
from thundertok.tokenizer.files import Contents, ForeignTokenizerError, pieces_of, read_folder
from thundertok.tokenizer.vocabulary import ROLES, Specials
from thundertok.training.config import TrainConfig, specials_of

# These describe one run and its corpus. Every other key is a part of the recipe, and is inherited.
_OF_THE_RUN = {"vocab_size", "base", "balance_by", "sample_documents", "sample_bytes", "sample_percent"}


def open_base(config: TrainConfig) -> tuple[TrainConfig, Contents | None]:
    """The config with the base's value for each key that was not set, and the base."""
    if config.base is None:
        return config, None
    place = f"--base {redact(config.base)}"
    try:
        base = read_folder(config.base)
    except ForeignTokenizerError as error:
        cause = str(error).partition(": not a Thunder-Tok tokenizer as written: ")[2].rpartition(". ")[0]
        raise ThunderTokError(f"{place}: {cause}. Pass a tokenizer that `thundertok train` wrote.") from None
    vocabulary, specials = base.vocabulary, base.specials
    # Without a record, its cuts suggest a recipe, and the user may know better.
    if not (recipe := (base.record or {}).get("config")):
        suggested = "paper" if vocabulary.pretokenizer.cuts == "paper" else "general"
        recipe = TrainConfig.load(suggested).model_dump()
        recipe |= config.model_dump(include={"token_cost", "score_scale"}, exclude_unset=True)
        recipe["partial_characters"] = "isolated" if vocabulary.byte_level else "none"

    inherited = {key: recipe[key] for key in TrainConfig.model_fields if key not in _OF_THE_RUN}
    if inherited["balance"] is True:  # That named the groups of another corpus.
        inherited["balance"] = "auto"
    inherited |= {f"{role}_token": getattr(specials, role) for role in ROLES}
    inherited |= asdict(vocabulary.pretokenizer) | {"chat_template": specials.chat_template}
    settings = inherited | config.model_dump(exclude_unset=True)
    # The old tokens were cut and scored under these.
    for key in ("cuts", "digits", "normalization", "token_cost", "score_scale", "partial_characters"):
        old, new = inherited[key], settings[key]
        if (old == "none") != (new == "none") if key == "partial_characters" else old != new:
            raise ThunderTokError(
                f"{place}: it has {key} {old!r}, which cannot change to {new!r}. "
                "Leave out --config and that key, and the base's own recipe is used."
            )
    special = [token for token in specials.tokens if token not in specials.added]
    added = [token for token in specials.tokens if token in specials.added]
    settings["special_tokens"] = tuple(dict.fromkeys([*special, *config.special_tokens]))
    # The template's tags are implied again, less those that the base has as special tokens.
    declared = [token for token in config.added_tokens if token not in TAGS or token not in special]
    settings["added_tokens"] = tuple(dict.fromkeys([*added, *declared]))
    config = TrainConfig(**settings)

    ordinary = set(pieces_of(vocabulary)).difference(specials.tokens)
    if taken := [token for token in specials_of(config).tokens if token in ordinary]:
        raise ThunderTokError(
            f"{place}: {taken[0]!r} is an ordinary token there, so it cannot be declared. Spell it otherwise."
        )
    return config, base


def specials_after(base: Contents | None, config: TrainConfig) -> Specials:
    """The config's special tokens, with those of the base first, as their ids are."""
    specials, old = specials_of(config), base.specials.tokens if base else ()
    return replace(specials, tokens=tuple(dict.fromkeys([*old, *specials.tokens])))
