"""The kinds of BPE that merges can be appended to, told apart by how they cut text into words."""

from typing import Any, NamedTuple

from thundertok.baselines.ranks import gpt4_pattern
from thundertok.baselines.words import Spec
from thundertok.errors import ThunderTokError

_GPT2 = r"'s|'t|'re|'ve|'m|'ll|'d| ?\p{L}+| ?\p{N}+| ?[^\s\p{L}\p{N}]+|\s+(?!\S)|\s+"
_SINGLE_DIGITS = {"type": "Digits", "individual_digits": True}


class Family(NamedTuple):
    name: str
    pattern: str
    in_llama_cpp: str  # Its name for the pattern.
    first_steps: tuple[dict[str, Any], ...] = ()


FAMILIES = (
    Family("GPT-2", _GPT2, "gpt-2"),
    Family("SmolLM", _GPT2, "smollm", (_SINGLE_DIGITS,)),
    Family("Llama 3", gpt4_pattern(r"\p{N}{1,3}"), "llama-bpe"),
    Family("Qwen", gpt4_pattern(r"\p{N}"), "qwen2"),
)


def family_of(spec: Spec) -> tuple[Family, bool] | None:
    """The family, and whether its pattern has been loosened for new merges."""
    model, first = spec["model"], spec.get("pre_tokenizer") or {}
    *steps, last = first.get("pretokenizers") or [first]
    if (
        _kind(model) != "BPE"
        or any(map(model.get, ("byte_fallback", "continuing_subword_prefix", "end_of_word_suffix")))
        or spec.get("normalizer") not in (None, {"type": "NFC"}, {"type": "Sequence", "normalizers": []})
        or last.get("type") != "ByteLevel"
        or last.get("add_prefix_space", True)
    ):
        return None
    pattern = _GPT2
    if not last.get("use_regex", True):
        split = steps.pop() if steps else {}
        is_plain = split.get("behavior") == "Isolated" and not split.get("invert")
        pattern = split.get("pattern", {}).get("Regex", "") if is_plain else ""
    for family in (each for each in FAMILIES if tuple(steps) == each.first_steps):
        if pattern == family.pattern or f"(?:{family.pattern})(?:" in pattern:
            return family, pattern != family.pattern
    return None


def extendable_family(spec: Spec, place: str) -> Family:
    if not (found := family_of(spec)):
        raise ThunderTokError(
            f"{place}: its tokenizer is {_description(spec)}. `extend` takes the byte-level BPE of GPT-2, "
            "SmolLM, Llama 3 and Qwen, and Thunder-Tok's own. For any other, use `thundertok adapt`."
        )
    if found[1]:
        raise ThunderTokError(
            f"{place}: has been extended already. Extend the original, with a larger --add."
        )
    return found[0]


def _kind(model: dict[str, Any]) -> str:
    """Old files do not say."""
    return model.get("type") or ("BPE" if "merges" in model else "WordPiece")


def _description(spec: Spec) -> str:
    if (kind := _kind(spec["model"])) != "BPE":
        return {"Unigram": "a Unigram, as in T5", "WordPiece": "a WordPiece, as in BERT"}.get(
            kind, f"a {kind}"
        )
    if spec["model"].get("byte_fallback"):
        return "a BPE of SentencePiece, as in Llama 2, Mistral 7B and Gemma"
    return "a BPE that cuts or changes text in another way, as in DeepSeek, Tekken and GPT-4o"
