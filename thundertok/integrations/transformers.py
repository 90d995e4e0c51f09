"""A Transformers tokenizer that encodes with our encoder, and `generate` with healed prompts."""

import copy
import logging
from collections.abc import Sequence
from functools import cached_property
from itertools import islice
from typing import Any, NoReturn, Self

from thundertok.errors import ThunderTokError, require

require("transformers", "transformers", "ThunderTokenizer")

from transformers import BatchEncoding, TokenizersBackend  # noqa: E402
from transformers.tokenization_utils_base import PaddingStrategy, TruncationStrategy  # noqa: E402

from thundertok.integrations.backend import FastBackend  # noqa: E402
from thundertok.integrations.encoding import Call, LazyEncoding  # noqa: E402
from thundertok.integrations.layout import Column, Declined, Row, as_array, as_list, length_of, pad  # noqa: E402

__all__ = ["ThunderTokenizer", "generate"]

_LEFT_TO_THEM = ("is_split_into_words", "return_overflowing_tokens", "sanitize_control_tokens")


def generate(model: Any, tokenizer: Any, prompts: str | Sequence[str], **options: Any) -> Any:
    """What follows each prompt, by `model.generate(**options)` with token healing.

    It gives a list of texts, or for one prompt that is a `str` and one sequence, that text.
    """
    from thundertok.integrations import transformers_healing  # It needs torch, and the tokenizer does not.

    return transformers_healing.generate(model, tokenizer, prompts, **options)


class _Kept:
    """Built for one state of the backend. A copy of the tokenizer shares it, and a pickle drops it."""

    def __init__(self, state: Any = None, fast_backend: FastBackend | None = None) -> None:
        self.state, self.fast_backend = state, fast_backend

    def __deepcopy__(self, memo: Any) -> "_Kept":
        return _Kept(self.state, self.fast_backend)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Kept, ()


class ThunderTokenizer(TokenizersBackend):
    """Gives what `AutoTokenizer` gives for one of our folders, sooner. Get one from `from_pretrained`."""

    # With an `__init__` of its own, Transformers would rebuild the backend and lose its byte fallback.

    @classmethod
    def from_pretrained(cls, *args: Any, **options: Any) -> Self:
        tokenizer = super().from_pretrained(*args, **options)
        tokenizer._fast_backend()
        return tokenizer

    def save_pretrained(self, *args: Any, **options: Any) -> tuple[str, ...]:
        """The folder names Transformers' own class, so that it needs no code of ours."""
        plain: TokenizersBackend = copy.copy(self)
        plain.__class__ = TokenizersBackend
        return plain.save_pretrained(*args, **options)

    def train_new_from_iterator(self, *args: Any, **options: Any) -> NoReturn:
        raise ThunderTokError(
            "train_new_from_iterator would make a plain Unigram tokenizer, which loses the characters that "
            "it has not seen. Pass the texts to thundertok.train."
        )

    def _add_tokens(self, *args: Any, **options: Any) -> int:
        # A token that was there may get other options, which the state does not show.
        self._kept.state = None
        return super()._add_tokens(*args, **options)

    @cached_property
    def _kept(self) -> _Kept:
        return _Kept()

    def _fast_backend(self) -> FastBackend | None:
        """Follows changes to the backend. The first call after one that we cannot follow raises."""
        backend, kept = self.backend_tokenizer, self._kept
        steps = (backend.normalizer, backend.pre_tokenizer, backend.post_processor)
        state = (len(self), *(None if step is None else step.__getstate__() for step in steps))
        if state != kept.state:
            fast_backend = None
            try:
                fast_backend = FastBackend(backend.to_str(), self.name_or_path or "the tokenizer")
            finally:
                kept.fast_backend, kept.state = fast_backend, state
        return kept.fast_backend

    def _encode_plus(self, text: Any, text_pair: Any = None, **options: Any) -> BatchEncoding:  # type: ignore[override]
        try:
            return self._encode_fast(text, text_pair, options)
        except Declined:
            return super()._encode_plus(text, text_pair, **options)

    def _encode_fast(self, text: Any, text_pair: Any, options: dict[str, Any]) -> BatchEncoding:
        try:
            fast_backend = self._fast_backend()
        except ThunderTokError as error:
            cause = str(error).rpartition(". ")[0]
            logging.getLogger(__name__).warning("%s. From now on `tokenizers` encodes, more slowly.", cause)
            fast_backend = None
        if fast_backend is None or any(map(options.get, _LEFT_TO_THEM)):
            raise Declined
        inputs = _inputs(text, text_pair)
        specials_are_text = bool(_option(options, "split_special_tokens", self.split_special_tokens))
        add_special_tokens = bool(options.get("add_special_tokens", True))
        truncation = self._truncation(options)

        encoded = iter(fast_backend.encode([each for texts in inputs for each in texts], specials_are_text))
        ids = [list(islice(encoded, len(texts))) for texts in inputs]
        rows = [fast_backend.template.fill(each, add_special_tokens, truncation) for each in ids]
        if padding := self._padding(options, rows):
            rows = [pad(row, padding) for row in rows]
        call = Call(fast_backend, specials_are_text, add_special_tokens, truncation, padding)
        encodings: list[Any] = [LazyEncoding(call, *each) for each in zip(inputs, ids, rows, strict=True)]

        tensors = options.get("return_tensors")
        values_of = as_array if tensors in ("np", "pt") else as_list
        data: dict[str, Any] = {
            name: [values_of(row, name) for row in rows] for name in self._columns(options)
        }
        if options.get("return_offsets_mapping"):
            data["offset_mapping"] = [encoding.offsets for encoding in encodings]
        if options.get("return_length"):
            data["length"] = list(map(length_of, rows))
        for each in data["input_ids"]:
            self._eventual_warn_about_too_long_sequence(
                each, options.get("max_length"), options.get("verbose", True)
            )
        if isinstance(text, str) and tensors is None:
            data = {name: values if name == "length" else values[0] for name, values in data.items()}
        return BatchEncoding(data, encodings, tensor_type=tensors, n_sequences=len(inputs[0]))

    def _columns(self, options: dict[str, Any]) -> list[Column]:
        usual: dict[Column, bool] = {
            "token_type_ids": "token_type_ids" in self.model_input_names,
            "attention_mask": "attention_mask" in self.model_input_names,
            "special_tokens_mask": False,
        }
        return ["input_ids", *(name for name in usual if _option(options, f"return_{name}", usual[name]))]

    def _truncation(self, options: dict[str, Any]) -> dict[str, Any] | None:
        strategy = options.get("truncation_strategy", TruncationStrategy.DO_NOT_TRUNCATE)
        if strategy == TruncationStrategy.DO_NOT_TRUNCATE:
            return None
        return {
            "max_length": _count(options.get("max_length")),
            "stride": _count(options.get("stride", 0)),
            "strategy": strategy.value,
            "direction": _side(self.truncation_side),
        }

    def _padding(self, options: dict[str, Any], rows: list[Row]) -> dict[str, Any] | None:
        strategy = options.get("padding_strategy", PaddingStrategy.DO_NOT_PAD)
        if strategy == PaddingStrategy.DO_NOT_PAD:
            return None
        is_fixed = strategy == PaddingStrategy.MAX_LENGTH
        length = _count(options.get("max_length")) if is_fixed else max(map(length_of, rows))
        multiple = _count(options.get("pad_to_multiple_of") or 1)
        return {
            "length": length + -length % multiple,
            "direction": _side(_option(options, "padding_side", self.padding_side)),
            "pad_id": self.pad_token_id,
            "pad_token": self.pad_token,
            "pad_type_id": self.pad_token_type_id,
        }


def _option(options: dict[str, Any], name: str, default: Any) -> Any:
    return default if options.get(name) is None else options[name]


def _count(value: Any) -> int:
    if not hasattr(value, "__index__") or value < 0:
        raise Declined
    return int(value)


def _side(value: Any) -> str:
    if value not in ("left", "right"):
        raise Declined
    return value


def _inputs(text: Any, text_pair: Any) -> list[tuple[str, ...]]:
    """A text or a pair for each row. Transformers judges whatever else it was given."""
    items: Any
    if isinstance(text, str) and isinstance(text_pair, str | None):
        items = [(text, text_pair) if text_pair else text]
    elif isinstance(text, list | tuple) and text_pair is None:
        items = text
    elif (
        isinstance(text, list | tuple) and isinstance(text_pair, list | tuple) and len(text) == len(text_pair)
    ):
        items = list(zip(text, text_pair, strict=True))
    else:
        raise Declined
    if not items or not all(isinstance(item, str) or _is_pair(item) for item in items):
        raise Declined
    return [(item,) if isinstance(item, str) else tuple(item) for item in items]


def _is_pair(item: Any) -> bool:
    return isinstance(item, list | tuple) and len(item) == 2 and all(isinstance(text, str) for text in item)
