"""A model's folder as one GGUF file, converted and written a few rows at a time."""

import os
import re
import tempfile
from collections.abc import Callable, Iterator
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import gguf
import numpy as np
from gguf import GGMLQuantizationType as Type

from thundertok.appending.families import family_of
from thundertok.errors import ThunderTokError
from thundertok.export.architecture import HEAD, Architecture, Slot, read_architecture
from thundertok.export.checking import measure
from thundertok.export.gguf_bpe import GgufBpe
from thundertok.export.gguf_vocabulary import GgufVocabulary, check_expressible
from thundertok.export.modelfile import OUR_MODELFILE, modelfile_for
from thundertok.export.result import Exported
from thundertok.export.source import GENERATION_CONFIG, MODEL_CONFIG, read_tokenizer
from thundertok.export.weights import FLOATS, StoredTensor, missing_tensor, read_tensors
from thundertok.lm.data.tokenizer_copy import TokenizerCopy
from thundertok.outputs import Inputs, check_outputs
from thundertok.storage import Folder, redact
from thundertok.storage.records import read_json
from thundertok.tokenizer.files import TOKENIZER
from thundertok.tokenizer.tokenizer import Tokenizer

BLOCK_VALUES = 1 << 22
_PRECISIONS = {
    "f32": (Type.F32, gguf.LlamaFileType.ALL_F32),
    "f16": (Type.F16, gguf.LlamaFileType.MOSTLY_F16),
    "bf16": (Type.BF16, gguf.LlamaFileType.MOSTLY_BF16),
    "q8_0": (Type.Q8_0, gguf.LlamaFileType.MOSTLY_Q8_0),
}
# q8_0 keeps the scale of each 32 values in 16 bits.
_LARGEST = {Type.F16: 65504.0, Type.Q8_0: 65504.0 * 127}
# llama.cpp's converter and its quantizer put other keys between these.
_OUR_GGUF = re.compile(
    rb"(?s)GGUF.{28}general.architecture.{21,64}general.file_type.{16}general.quantization_v.*"
)
_LOOKED_AT = 1 << 16


class _Tensor(NamedTuple):
    slot: Slot
    stored: StoredTensor
    type: Type

    @property
    def size(self) -> int:
        return prod(gguf.quant_shape_to_byte_shape(self.slot.shape, self.type))


def export_gguf(
    source: Folder,
    output: str,
    precision: str,
    modelfile: bool,
    inputs: Inputs,
    texts: Callable[[], list[str]],
) -> Exported:
    parent, name = os.path.split(output)
    if not name.endswith(".gguf"):
        raise ThunderTokError(
            f"--output {redact(output)}: --format gguf writes a file. End its name in .gguf."
        )
    folder = Folder(parent or ".")
    folder.check_writable()
    modelfile_name = f"{name.removesuffix('.gguf')}.Modelfile"
    forms = {name: _OUR_GGUF} | ({modelfile_name: OUR_MODELFILE} if modelfile else {})
    check_outputs([("--output", folder / file) for file in forms], inputs)
    for file, form in forms.items():
        size = folder.size(file) if folder.exists(file) else 0
        if size and not form.fullmatch(folder.read_range(file, 0, min(size, _LOOKED_AT))):
            raise ThunderTokError(
                f"{folder / file} is no earlier export. Pass another --output, or remove it."
            )

    model = read_architecture(source)
    vocabulary = _vocabulary(source, model.vocab_size)
    tensors = _plan(source, model, _PRECISIONS[precision][0])
    beside = {modelfile_name: modelfile_for(name, vocabulary.specials, str(source))} if modelfile else {}
    agreement = measure(vocabulary.tokenizer, vocabulary.search(), texts())

    folder.remove_drafts(is_ours=False)
    header = _header(model, vocabulary, tensors, precision)
    folder.write(name, lambda: _blocks(header, model, tensors, list(vocabulary.swapped)))
    for other, text in beside.items():
        folder.write(other, text.encode())
    notes = vocabulary.notes()
    if precision == "q8_0" and (wider := sum(tensor.type == Type.F16 for tensor in tensors)):
        notes.append(f"{wider:,} tensors are f16, as q8_0 needs rows of a multiple of 32 values")
    return Exported([str(folder / file) for file in (name, *beside)], notes, agreement)


def _vocabulary(source: Folder, size: int) -> GgufVocabulary | GgufBpe:
    spec = read_json(source, TOKENIZER) if source.exists(TOKENIZER) else {}
    if isinstance(spec.get("model"), dict) and (found := family_of(spec)):
        copy = TokenizerCopy.load(source.url)
        _check_size(source, copy.tokenizer.vocab_size, size)
        return GgufBpe(copy, *found, size, _stop_ids(source, size))
    contents = read_tokenizer(
        source, "Serve the folder as it is, or convert a model that has a BPE with llama.cpp's own script."
    )
    check_expressible(contents, str(source))
    _check_size(source, Tokenizer(contents).vocab_size, size)
    return GgufVocabulary(contents, size, _stop_ids(source, size))


def _check_size(source: Folder, ids: int, size: int) -> None:
    if ids > size:
        raise ThunderTokError(
            f"{source}: the tokenizer has {ids:,} ids, but the model only {size:,}. "
            "Put back the tokenizer that it was trained with."
        )


def _stop_ids(source: Folder, vocab_size: int) -> list[int]:
    name = GENERATION_CONFIG if source.exists(GENERATION_CONFIG) else MODEL_CONFIG
    given = read_json(source, name).get("eos_token_id")
    ids: list[Any] = given if isinstance(given, list) else [] if given is None else [given]
    if not all(isinstance(id_, int) and 0 <= id_ < vocab_size for id_ in ids):
        raise ThunderTokError(f"{source / name}: eos_token_id {given!r} is no id of the model. Mend it.")
    return ids


def _plan(source: Folder, model: Architecture, wanted: Type) -> list[_Tensor]:
    stored, tensors = read_tensors(source), []
    for slot in model.slots():
        if slot.name not in stored:
            if slot.name == HEAD and model.tie_word_embeddings:
                continue  # llama.cpp then uses the embeddings too.
            raise missing_tensor(source, slot.name)
        tensor = stored.pop(slot.name)
        if tensor.shape != slot.shape or tensor.dtype not in FLOATS:
            raise ThunderTokError(
                f"{source / tensor.file}: {slot.name} is {tensor.dtype} of shape {tensor.shape}, where "
                f"{MODEL_CONFIG} calls for floats of shape {slot.shape}. Restore the model's own files."
            )
        fits = slot.shape[-1] % gguf.GGML_QUANT_SIZES[wanted][0] == 0
        tensors.append(
            _Tensor(slot, tensor, Type.F32 if len(slot.shape) == 1 else wanted if fits else Type.F16)
        )
    if left := [name for name in stored if not name.endswith("rotary_emb.inv_freq")]:
        raise ThunderTokError(
            f"{source}: the tensor {left[0]!r} is no part of the {model.model_type} that {MODEL_CONFIG} "
            "describes. Restore the model's own files, or merge its adapters first."
        )
    return tensors


def _header(
    model: Architecture, vocabulary: GgufVocabulary | GgufBpe, tensors: list[_Tensor], precision: str
) -> bytes:
    """All that comes before the weights. The package writes only to a local file, so it gets a small one."""
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "header")
        writer = gguf.GGUFWriter(path, model.model_type)
        writer.add_file_type(_PRECISIONS[precision][1])
        writer.add_quantization_version(gguf.GGML_QUANT_VERSION)
        model.describe(writer)
        vocabulary.describe(writer)
        if (divisors := model.rope_divisors()) is not None:
            writer.add_tensor_info("rope_freqs.weight", divisors.shape, divisors.dtype, divisors.nbytes)
        for tensor in tensors:
            slot = tensor.slot
            writer.add_tensor_info(slot.gguf_name, slot.shape, np.dtype(np.float32), tensor.size, tensor.type)
        writer.write_header_to_file()
        writer.write_kv_data_to_file()
        writer.write_ti_data_to_file()
        writer.close()
        return path.read_bytes()


def _blocks(
    header: bytes, model: Architecture, tensors: list[_Tensor], swapped: list[int]
) -> Iterator[bytes]:
    def padding(size: int) -> bytes:
        return bytes(-size % gguf.GGUF_DEFAULT_ALIGNMENT)

    yield header + padding(len(header))
    if (divisors := model.rope_divisors()) is not None:
        yield divisors.tobytes() + padding(divisors.nbytes)
    for tensor in tensors:
        yield from _converted(tensor, model.head_size, swapped)
        yield padding(tensor.size)


def _converted(tensor: _Tensor, head_size: int, swapped: list[int]) -> Iterator[bytes]:
    slot, stored = tensor.slot, tensor.stored
    # A block is of whole heads, and the first holds both of the rows that change places.
    step = (max([BLOCK_VALUES // prod(slot.shape[1:]), *swapped]) // head_size + 1) * head_size
    for first in range(0, slot.shape[0], step):
        rows = stored.rows(first, min(first + step, slot.shape[0]))
        if not np.isfinite(largest := np.abs(rows).max()):
            raise ThunderTokError(
                f"{stored.folder / stored.file}: {slot.name} holds NaN or infinity. Export an earlier model."
            )
        if largest > _LARGEST.get(tensor.type, np.inf):
            raise ThunderTokError(
                f"{stored.folder / stored.file}: {slot.name} holds {largest:g}, which is too large for "
                f"{tensor.type.name.lower()}. Pass --precision bf16."
            )
        if slot.by_token and first == 0:
            rows[swapped] = rows[swapped[::-1]]
        if slot.rotated:
            rows = rows.reshape(-1, 2, head_size // 2, *slot.shape[1:]).swapaxes(1, 2).reshape(rows.shape)
        yield gguf.quantize(rows, tensor.type).tobytes()
