"""What a model's folder needs so that Transformers 4 reads it as version 5 does."""

import json
from typing import Any


def rope_keys(config: dict[str, Any]) -> dict[str, Any]:
    """Version 4 passes over `rope_parameters`, and takes its defaults without a word."""
    rope, kind, keys = config.get("rope_parameters") or {}, config["model_type"], {}
    if kind == "gemma3_text":
        keys["rope_local_base_freq"] = rope["sliding_attention"]["rope_theta"]
    if kind in ("gemma3_text", "olmo3"):
        rope = rope["full_attention"]
    if "rope_theta" not in rope:
        return {}
    names = {"rope_theta": "rope_theta", "partial_rotary_factor": "partial_rotary_factor"}
    if kind == "gpt_neox":
        names = {"rope_theta": "rotary_emb_base", "partial_rotary_factor": "rotary_pct"}
    keys |= {old: rope[new] for new, old in names.items() if new in rope}
    if rope["rope_type"] != "default":
        keys["rope_scaling"] = {key: value for key, value in rope.items() if key not in names}
    return keys


def tokenizer_config(data: bytes) -> dict[str, Any]:
    """A copy that version 5 saved has two spellings on which version 4 fails. Both read the older ones."""
    config = json.loads(data)
    if config["tokenizer_class"] == "TokenizersBackend":
        config["tokenizer_class"] = "PreTrainedTokenizerFast"
    if isinstance(config.get("extra_special_tokens"), list):
        config["additional_special_tokens"] = config.pop("extra_special_tokens")
    return config
