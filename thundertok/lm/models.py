"""Where a model comes from, and the folder that it ends in."""

import copy
import json
import mmap
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import torch
import transformers

from thundertok.baselines.locating import is_hub_name
from thundertok.corpus.finding.files import find_files
from thundertok.errors import ThunderTokError
from thundertok.lm import transformers_4
from thundertok.lm.config import PretrainConfig
from thundertok.storage import Folder, redact
from thundertok.storage.node_copy import NodeCopy
from thundertok.storage.records import RUN, dump, read_json
from thundertok.tokenizer.files import CONFIG

MODEL_CONFIG = "config.json"
_LOADED = ("config.json", ".safetensors", ".safetensors.index.json")  # How the names of those files end.
# SDPA picks the fused kernels on a GPU. No code from a model's folder is run.
_OPTIONS: dict[str, Any] = {"attn_implementation": "sdpa", "trust_remote_code": False}


class Start(Protocol):
    """The model before its first step. It is sent to every worker, and each builds the same from it."""

    def build(self) -> Any:
        """With float32 weights on the CPU. Those that are frozen require no gradient."""

    def outline(self) -> Any:
        """The same on the meta device, which holds no weights."""


def outline_of(config: Any) -> Any:
    with torch.device("meta"):
        return transformers.AutoModelForCausalLM.from_config(copy.deepcopy(config), **_OPTIONS)


@dataclass(frozen=True)
class NewLlama:
    config: PretrainConfig
    vocab_size: int
    eos_id: int
    bos_id: int | None = None
    pad_id: int | None = None

    def build(self) -> Any:
        torch.manual_seed(self.config.seed)
        model = transformers.AutoModelForCausalLM.from_config(self._architecture(), **_OPTIONS)
        if self.config.embedding_std:
            torch.nn.init.normal_(model.get_input_embeddings().weight, std=self.config.embedding_std)
        for layer in model.model.layers if self.config.zero_outputs else ():
            torch.nn.init.zeros_(layer.self_attn.o_proj.weight)
            torch.nn.init.zeros_(layer.mlp.down_proj.weight)
        # Set before, it would freeze that token's embedding, and the pad may be the end-of-text token.
        model.config.pad_token_id = model.generation_config.pad_token_id = self.pad_id
        return model

    def outline(self) -> Any:
        return outline_of(self._architecture())

    def _architecture(self) -> Any:
        config = self.config
        return transformers.AutoConfig.for_model(
            "llama",
            vocab_size=self.vocab_size,
            hidden_size=config.hidden_size,
            intermediate_size=config.intermediate_size,
            num_hidden_layers=config.layers,
            num_attention_heads=config.heads,
            num_key_value_heads=config.key_value_heads or config.heads,
            max_position_embeddings=config.sequence_length,
            rope_parameters={"rope_type": "default", "rope_theta": config.rope_theta},
            rms_norm_eps=1e-5,
            tie_word_embeddings=config.tie_embeddings,
            bos_token_id=self.eos_id if self.bos_id is None else self.bos_id,  # What a model starts from.
            eos_token_id=self.eos_id,
        )


class StoredModel:
    """A model in a folder, at a URL or on the Hub. Only safetensors are read."""

    def __init__(self, name: str) -> None:
        self._folder = None if is_hub_name(name) else Folder(name)
        self.location = self._folder.url if self._folder else name
        if self._folder and not self._folder.exists(MODEL_CONFIG):
            raise ThunderTokError(
                f"{self._folder}: no {MODEL_CONFIG} here. Pass the folder of a finished model, "
                "or a Hub name such as distilbert/distilgpt2."
            )
        self._copy: NodeCopy | None = None
        with tempfile.TemporaryDirectory() as scratch, self._explained():
            if remote := self._remote():
                Path(scratch, MODEL_CONFIG).write_bytes(remote.read(MODEL_CONFIG))
            path = scratch if remote else self.location
            self.config = transformers.AutoConfig.from_pretrained(path, trust_remote_code=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_copy": None}

    def identity(self) -> dict[str, Any]:
        """Changes when the weights do."""
        if self._folder is None:
            return {"name": self.location, "revision": getattr(self.config, "_commit_hash", None)}
        names = [name for name in self._folder.names() if name.endswith(".safetensors")]
        if not names:
            raise ThunderTokError(
                f"{self._folder}: holds no .safetensors file. Save the model as safetensors."
            )
        files = find_files([(self._folder / name).url for name in names])
        return {file.name: f"{file.size} bytes, version {file.version}" for file in files}

    def training(self) -> dict[str, Any]:
        """The settings with which `pretrain` or `adapt` made it. Empty for any other model."""
        if self._folder is None or not self._folder.exists(RUN):
            return {}
        run = read_json(self._folder, RUN)
        return run.get("config", {}) if run.get("command") in ("pretrain", "adapt") else {}

    def start_id(self) -> int | None:
        """The token before each text in its training. Only the configs that we wrote can be trusted."""
        return self.config.bos_token_id if self._folder and self._folder.exists(RUN) else None

    def build(self, dtype: torch.dtype = torch.float32) -> Any:
        with self._explained():
            return transformers.AutoModelForCausalLM.from_pretrained(
                self._loadable(), dtype=dtype, use_safetensors=True, **_OPTIONS
            )

    def outline(self) -> Any:
        with self._explained():
            return outline_of(self.config)

    def _remote(self) -> Folder | None:
        return self._folder if self._folder and not self._folder.is_local else None

    def _loadable(self) -> str:
        """A name that `transformers` can load. Files at a URL are fetched once for each node."""
        if not (remote := self._remote()):
            return self.location
        if self._copy is None:
            names = [name for name in remote.names() if name.endswith(_LOADED)]
            self._copy = NodeCopy(remote, names, repr((self.identity(), self.config.to_diff_dict())))
        return str(self._copy.path)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        transformers.logging.disable_progress_bar()
        try:
            yield
        except (ThunderTokError, MemoryError):
            raise
        except Exception as error:  # From transformers, safetensors, the Hub's client or the file system.
            cause = str(error).strip().partition("\n")[0][:200]
            raise ThunderTokError(
                redact(
                    f"{self.location}: cannot be loaded as a causal language model ({cause}). "
                    "Check the name, and that every node can read its safetensors."
                )
            ) from None


@contextmanager
def without_cudnn_attention() -> Iterator[None]:
    """For where shapes vary. On recent GPUs SDPA prefers cuDNN, which makes a new plan for each shape."""
    was_enabled = torch.backends.cuda.cudnn_sdp_enabled()
    torch.backends.cuda.enable_cudnn_sdp(False)
    try:
        yield
    finally:
        torch.backends.cuda.enable_cudnn_sdp(was_enabled)


def with_quick_attention(model: Any, device: torch.device, dtype: torch.dtype) -> Any:
    """A CPU's fused attention takes several times as long in bfloat16 as the plain products do."""
    if device.type == "cpu" and dtype == torch.bfloat16:
        model.set_attn_implementation("eager")
    return model


def check_plain_head(model: Any) -> None:
    """The chunked loss takes the logits to be the head's output. Some architectures scale or cap that."""
    inputs = torch.arange(2)[None]
    with torch.no_grad():
        output = model.eval()(input_ids=inputs, use_cache=False)
        plain = model.get_output_embeddings()(model.base_model(input_ids=inputs).last_hidden_state)
    if not torch.allclose(output.logits, plain, rtol=1e-5, atol=1e-6, equal_nan=True):
        raise ThunderTokError(
            f"a {model.config.model_type} model changes its logits after the head, which the chunked loss "
            "does not follow. Use an architecture such as Llama, Qwen2 or GPT-2."
        )


def export(model: Any, files: Mapping[str, bytes], folder: Folder) -> None:
    """Publish the model beside further `files`. Whoever sees config.json sees all of it."""
    transformers.logging.disable_progress_bar()
    with tempfile.TemporaryDirectory() as scratch:
        model.save_pretrained(scratch, max_shard_size="2GB")
        saved: dict[str, Any] = {}
        for path in sorted(Path(scratch).iterdir()):
            with path.open("rb") as file:
                saved[path.name] = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
        config = json.loads(bytes(saved.pop(MODEL_CONFIG)))
        tokenizer = _pin_tokenizer_class(
            transformers_4.tokenizer_config(files[CONFIG]), model.config.model_type
        )
        marker = dump(config | transformers_4.rope_keys(config))
        folder.publish({**saved, **files, CONFIG: dump(tokenizer), MODEL_CONFIG: marker})


def _pin_tokenizer_class(config: dict[str, Any], model_type: str) -> dict[str, Any]:
    """For some architectures, such as Qwen2, `AutoTokenizer` puts their usual class in place of the one that
    the folder names, and gives wrong ids in silence. It leaves a config with an `auto_map` alone."""
    from transformers.models.auto.tokenization_auto import MODELS_WITH_INCORRECT_HUB_TOKENIZER_CLASS

    is_generic = config["tokenizer_class"] == "PreTrainedTokenizerFast"
    if is_generic and model_type in MODELS_WITH_INCORRECT_HUB_TOKENIZER_CLASS:
        return config | {"auto_map": {"AutoTokenizer": [None, config["tokenizer_class"]]}}
    return config
