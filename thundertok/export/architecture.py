"""A Llama or Qwen2 config.json, as the settings and the tensors that llama.cpp expects."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import gguf
import numpy as np
from pydantic import BaseModel, ConfigDict, PositiveFloat, PositiveInt, ValidationError

from thundertok.errors import ThunderTokError
from thundertok.export.source import MODEL_CONFIG
from thundertok.storage import Folder
from thundertok.storage.records import read_json

HEAD = "lm_head.weight"
# For each architecture, the kinds of rope that llama.cpp computes as Transformers does.
_ROPES = {"llama": ("default", "linear", "yarn", "llama3"), "qwen2": ("default", "linear", "yarn")}
# A GGUF file has no place for other values of these.
_FIXED = {"hidden_act": "silu", "quantization_config": None, "use_sliding_window": False}
_FIXED_IN_ROPE = {
    "partial_rotary_factor": 1,
    "attention_factor": None,
    "mscale": None,
    "beta_fast": 32,
    "beta_slow": 1,
    "truncate": True,
}


class Slot(NamedTuple):
    """A tensor that the model must have."""

    name: str
    gguf_name: str
    shape: tuple[int, ...]
    by_token: bool = False  # It has a row for each id.
    rotated: bool = False  # llama.cpp's Llama turns neighbouring rows, and Transformers' a head's two halves.


class Rope(BaseModel):
    rope_type: str
    rope_theta: PositiveFloat
    original_max_position_embeddings: PositiveInt
    factor: PositiveFloat = 1
    low_freq_factor: PositiveFloat = 1
    high_freq_factor: PositiveFloat = 4


class Architecture(BaseModel):
    """The keys and their defaults are those of Transformers."""

    model_config = ConfigDict(protected_namespaces=())

    model_type: str
    vocab_size: PositiveInt
    hidden_size: PositiveInt
    intermediate_size: PositiveInt
    num_hidden_layers: PositiveInt
    num_attention_heads: PositiveInt
    num_key_value_heads: PositiveInt | None = None
    head_dim: PositiveInt | None = None
    max_position_embeddings: PositiveInt
    rms_norm_eps: PositiveFloat = 1e-6
    tie_word_embeddings: bool = False
    attention_bias: bool = False
    mlp_bias: bool = False
    rope: Rope

    @property
    def head_size(self) -> int:
        return self.head_dim or self.hidden_size // self.num_attention_heads

    @property
    def key_value_heads(self) -> int:
        return self.num_key_value_heads or self.num_attention_heads

    def slots(self) -> Iterator[Slot]:
        hidden, inner, is_llama = self.hidden_size, self.intermediate_size, self.model_type == "llama"
        queries, keys = self.num_attention_heads * self.head_size, self.key_value_heads * self.head_size
        input_bias = self.attention_bias or not is_llama
        layer = [
            ("input_layernorm", "attn_norm", (hidden,), False),
            ("self_attn.q_proj", "attn_q", (queries, hidden), input_bias),
            ("self_attn.k_proj", "attn_k", (keys, hidden), input_bias),
            ("self_attn.v_proj", "attn_v", (keys, hidden), input_bias),
            ("self_attn.o_proj", "attn_output", (hidden, queries), is_llama and self.attention_bias),
            ("post_attention_layernorm", "ffn_norm", (hidden,), False),
            ("mlp.gate_proj", "ffn_gate", (inner, hidden), is_llama and self.mlp_bias),
            ("mlp.up_proj", "ffn_up", (inner, hidden), is_llama and self.mlp_bias),
            ("mlp.down_proj", "ffn_down", (hidden, inner), is_llama and self.mlp_bias),
        ]
        yield Slot("model.embed_tokens.weight", "token_embd.weight", (self.vocab_size, hidden), by_token=True)
        for number in range(self.num_hidden_layers):
            for part, gguf_part, shape, has_bias in layer:
                stem, gguf_stem = f"model.layers.{number}.{part}", f"blk.{number}.{gguf_part}"
                rotated = is_llama and gguf_part in ("attn_q", "attn_k")
                yield Slot(f"{stem}.weight", f"{gguf_stem}.weight", shape, rotated=rotated)
                if has_bias:
                    yield Slot(f"{stem}.bias", f"{gguf_stem}.bias", shape[:1], rotated=rotated)
        yield Slot("model.norm.weight", "output_norm.weight", (hidden,))
        yield Slot(HEAD, "output.weight", (self.vocab_size, hidden), by_token=True)

    def describe(self, writer: gguf.GGUFWriter) -> None:
        writer.add_vocab_size(self.vocab_size)
        writer.add_context_length(self.max_position_embeddings)
        writer.add_embedding_length(self.hidden_size)
        writer.add_feed_forward_length(self.intermediate_size)
        writer.add_block_count(self.num_hidden_layers)
        writer.add_head_count(self.num_attention_heads)
        writer.add_head_count_kv(self.key_value_heads)
        writer.add_key_length(self.head_size)
        writer.add_value_length(self.head_size)
        writer.add_layer_norm_rms_eps(self.rms_norm_eps)
        writer.add_rope_dimension_count(self.head_size)
        writer.add_rope_freq_base(self.rope.rope_theta)
        if self.rope.rope_type in ("linear", "yarn"):
            writer.add_rope_scaling_type(gguf.RopeScalingType(self.rope.rope_type))
            writer.add_rope_scaling_factor(self.rope.factor)
            writer.add_rope_scaling_orig_ctx_len(self.rope.original_max_position_embeddings)

    def rope_divisors(self) -> np.ndarray | None:
        """Llama 3's scaling is no setting in llama.cpp, but a tensor by which each frequency is divided."""
        rope = self.rope
        if rope.rope_type != "llama3":
            return None
        frequencies = rope.rope_theta ** -(np.arange(0, self.head_size, 2) / self.head_size)
        turns = rope.original_max_position_embeddings * frequencies / (2 * np.pi)
        kept = np.interp(turns, [rope.low_freq_factor, rope.high_freq_factor], [0, 1])
        return (1 / (kept + (1 - kept) / rope.factor)).astype(np.float32)


def read_architecture(folder: Folder) -> Architecture:
    def refusal(what: str) -> ThunderTokError:
        return ThunderTokError(
            f"{folder / MODEL_CONFIG}: --format gguf cannot hold {what}. "
            "Serve the folder with a program that reads Transformers' models."
        )

    if not folder.exists(MODEL_CONFIG):
        raise ThunderTokError(f"{folder}: no {MODEL_CONFIG} here. Pass the folder of a finished model.")
    config = read_json(folder, MODEL_CONFIG)
    kind = str(config.get("model_type"))
    if kind not in _ROPES:
        raise refusal(f"the architecture {kind!r}, only {' and '.join(_ROPES)}")
    rope = _rope_of(config)
    for settings, fixed in ((config, _FIXED), (rope, _FIXED_IN_ROPE)):
        for key, value in fixed.items():
            if settings.get(key) not in (None, value):
                raise refusal(f"{key} = {settings[key]!r}")
    if rope["rope_type"] not in _ROPES[kind]:
        raise refusal(f"rope of type {rope['rope_type']!r} in {kind}")
    try:
        model = Architecture.model_validate(config | {"rope": rope})
    except ValidationError as error:
        problem = error.errors()[0]
        raise ThunderTokError(
            f"{folder / MODEL_CONFIG}: {problem['loc'][-1]}: {problem['msg'].lower()}. Mend or restore it."
        ) from None
    if kind == "qwen2" and model.head_size * model.num_attention_heads != model.hidden_size:
        raise refusal(f"head_dim = {model.head_size} in a qwen2 of width {model.hidden_size}")
    if model.head_size % 2 or not model.head_size:
        raise refusal(f"head_dim = {model.head_size}")
    return model


def _rope_of(config: dict[str, Any]) -> dict[str, Any]:
    """Before Transformers 5, these settings stood in several places."""
    given = config.get("rope_scaling") or config.get("rope_parameters") or {}
    given = given if isinstance(given, dict) else {"rope_type": given}
    return {
        "rope_type": given.get("type", "default"),
        "rope_theta": config.get("rope_theta", 10_000),
        "partial_rotary_factor": config.get("partial_rotary_factor"),
        "original_max_position_embeddings": config.get("max_position_embeddings"),
    } | given
