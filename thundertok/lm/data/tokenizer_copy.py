"""The copy of a tokenizer that travels with a token stream and with a model."""

import hashlib
import json
from dataclasses import dataclass

import numpy as np

from thundertok.baselines.loader import AnyTokenizer, load_tokenizer, tokenizer_files
from thundertok.errors import ThunderTokError
from thundertok.storage import redact
from thundertok.storage.records import dump
from thundertok.tokenizer.files import CHAT_TEMPLATE, CONFIG, TOKENIZER


@dataclass(frozen=True)
class TokenizerCopy:
    """A loaded tokenizer, and files from which `AutoTokenizer` loads the same."""

    tokenizer: AnyTokenizer
    files: dict[str, bytes]
    eos_id: int

    @classmethod
    def load(cls, name: str) -> "TokenizerCopy":
        tokenizer, files = load_tokenizer(name), tokenizer_files(name)
        if tokenizer.eos_id is None:
            raise ThunderTokError(
                f"{redact(name)}: has no token to end a text with. Name one as eos_token in its {CONFIG}, "
                "or train it with --special-token 'eos=<|endoftext|>'."
            )
        config = json.loads(files.get(CONFIG, b"{}"))
        config.pop("auto_map", None)  # It would name code that is not copied.
        config.setdefault("tokenizer_class", "PreTrainedTokenizerFast")
        config["eos_token"] = tokenizer.id_to_bytes(tokenizer.eos_id).decode()
        return cls(tokenizer, files | {CONFIG: dump(config)}, tokenizer.eos_id)

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.files[TOKENIZER]).hexdigest()[:16]

    @property
    def chat_template(self) -> str | None:
        if CHAT_TEMPLATE in self.files:
            return self.files[CHAT_TEMPLATE].decode(errors="replace")
        template = json.loads(self.files[CONFIG]).get("chat_template")
        if isinstance(template, list):
            return next((named["template"] for named in template if named["name"] == "default"), None)
        return template

    def role(self, role: str) -> str | None:
        """The spelling of the "bos", "eos" or "pad" token."""
        token = json.loads(self.files[CONFIG]).get(f"{role}_token")
        return token.get("content") if isinstance(token, dict) else token

    def byte_lengths(self) -> np.ndarray:
        """How much text each id stands for. A special token stands for none."""
        tokens = map(self.tokenizer.id_to_bytes, range(self.tokenizer.vocab_size))
        lengths = np.fromiter(map(len, tokens), np.int32)
        lengths[list(self.tokenizer.special_tokens.values())] = 0
        return lengths
