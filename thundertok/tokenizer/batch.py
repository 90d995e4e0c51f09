"""Encoding many texts at once, on all cores."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import chain, islice, pairwise
from typing import Any

import numpy as np

from thundertok.errors import ThunderTokError
from thundertok.kernel.strings import Strings
from thundertok.tokenizer.added import Parts
from thundertok.tokenizer.encoder import Encoder
from thundertok.utils.resources import usable_cores

Slice = Callable[[], Strings]

# Or characters, of a str. A few milliseconds of work are far above a task's cost, and still share out evenly.
_SLICE_BYTES = 1 << 19


def to_utf8(text: str, name: str = "the text") -> bytes:
    try:
        return str.encode(text)
    except TypeError:
        raise TypeError(f"{name} must be a str, not {type(text).__name__}") from None
    except UnicodeEncodeError as error:
        raise ThunderTokError(
            f"{name} has a lone surrogate, U+{ord(text[error.start]):04X}, at index {error.start}, which "
            "UTF-8 cannot hold. Remove it, for example with text.encode(errors='replace').decode()."
        ) from None


def is_arrow(texts: Any) -> bool:
    return type(texts).__module__.startswith("pyarrow")


def _python_slices(texts: Iterable[str]) -> Iterator[Slice]:
    """The threads turn them into UTF-8. Done here, that would keep them all waiting for the GIL."""
    held: list[str] = []
    first = size = 0
    for text in texts:
        held.append(text)
        size += len(text) if isinstance(text, str) else _SLICE_BYTES
        if size >= _SLICE_BYTES:
            yield partial(_to_strings, held, first)
            held, first, size = [], first + len(held), 0
    if held:
        yield partial(_to_strings, held, first)


def _to_strings(texts: list[str], first: int) -> Strings:
    try:
        encoded = list(map(str.encode, texts))
    except (TypeError, UnicodeEncodeError):
        encoded = [to_utf8(text, f"text {index}") for index, text in enumerate(texts, first)]  # It says why.
    return Strings.from_list(encoded)


def _arrow_slices(texts: Any) -> Iterator[Slice]:
    import pyarrow as pa

    if texts.null_count:
        raise ThunderTokError(
            f"{texts.null_count} of the texts are null. Use .drop_null() or .fill_null('')."
        )
    if pa.types.is_string_view(texts.type) and pa.cpp_version_info.major < 18:  # It cannot cast them.
        texts = pa.array(texts.to_pylist(), pa.large_string())
    if pa.types.is_string_view(texts.type) or pa.types.is_dictionary(texts.type):
        texts = texts.cast(pa.large_string())
    if texts.type not in (pa.string(), pa.large_string()):
        raise TypeError(f"an Arrow array of texts must hold strings, not {texts.type}")
    for array in getattr(texts, "chunks", [texts]):
        data, offsets = Strings.from_arrow(array)
        starts = np.searchsorted(offsets, np.arange(offsets[0] + _SLICE_BYTES, offsets[-1], _SLICE_BYTES))
        for first, last in pairwise(sorted({0, *starts.tolist(), len(array)})):
            yield partial(Strings, data, offsets[first : last + 1])


def encode_slices(
    encode_many: Callable[[Strings], tuple[np.ndarray, np.ndarray]], texts: Any, threads: int | None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Ids and offsets for successive runs of `texts`, in order."""
    if threads is not None and threads < 1:
        raise ThunderTokError(f"threads is {threads}. Pass 1 or more, or None for all cores.")
    slices = (_arrow_slices if is_arrow(texts) else _python_slices)(texts)
    first = list(islice(slices, 2))

    def encode(strings: Slice) -> tuple[np.ndarray, np.ndarray]:
        ids, offsets = encode_many(strings())
        return ids.copy(), offsets  # The kernel's buffer has room for one id a byte.

    if threads == 1 or len(first) < 2:
        yield from map(encode, chain(first, slices))
    else:
        # A pool for each call: one kept between calls would not survive a data loader's fork.
        with ThreadPoolExecutor(threads or usable_cores()) as pool:
            yield from pool.map(encode, chain(first, slices))


def encode_one(encoder: Encoder, parts: Parts) -> np.ndarray:
    """What `encode_parts` gives for one text, without the cost of setting up a batch."""
    return np.concatenate(
        [
            np.array([parts.ids[index // 2]], np.uint32) if index % 2 else encoder.encode(part.encode())
            for index, part in enumerate(parts.texts)
        ]
    )


def encode_parts(
    encoder: Encoder, texts: Iterable[Parts], threads: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """All ids and their offsets. The stretches are encoded together, and the added ids set between them."""
    stretches: list[str] = []
    added_ids: list[int] = []
    before: list[int] = []  # The stretch that follows each added token.
    last_stretches = [0]
    for parts in texts:
        before += range(len(stretches) + 1, len(stretches) + 1 + len(parts.ids))
        added_ids += parts.ids
        stretches += parts.texts[::2]
        last_stretches.append(len(stretches))
    ids, offsets = join_slices(encode_slices(encoder.encode_many, stretches, threads))
    if not added_ids:
        return ids, offsets
    bounds = offsets[last_stretches] + np.searchsorted(before, last_stretches)
    return np.insert(ids, offsets[before], added_ids), bounds


def join_slices(slices: Iterable[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    all_ids, all_offsets, total = bytearray(), [np.zeros(1, np.int64)], 0  # The ids are never held twice.
    for ids, offsets in slices:
        all_ids += ids.data
        all_offsets.append(offsets[1:] + total)
        total += len(ids)
    return np.frombuffer(all_ids, np.uint32), np.concatenate(all_offsets)
