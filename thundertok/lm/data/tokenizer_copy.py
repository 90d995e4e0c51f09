"""The copy of a tokenizer that travels with a token stream and with a model."""

import hashlib
import json
import tempfile
from dataclasses import dataclass, replace

import numpy as np

from thundertok.baselines.loader import AnyTokenizer, load_tokenizer
from thundertok.baselines.locating import tokenizer_files
from thundertok.errors import ThunderTokError
from thundertok.storage import Folder, redact
from thundertok.storage.records import dump
from thundertok.tokenizer.files import CHAT_TEMPLATE, CONFIG, TOKENIZER


@dataclass(frozen=True)
class TokenizerCopy:
    """A loaded tokenizer, and files from which `AutoTokenizer` loads the same.

    `bos_id` stands before every text, in training and after it. Without one nothing does, and `eos_id` is
    only what a model starts from where it has no other token.
    """

    tokenizer: AnyTokenizer
    files: dict[str, bytes]
    eos_id: int
    bos_id: int | None
    digest: str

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
        if tokenizer.bos_id is not None:
            config["bos_token"] = tokenizer.id_to_bytes(tokenizer.bos_id).decode()
        digest = hashlib.sha256(files[TOKENIZER]).hexdigest()[:16]
        return cls(tokenizer, files | {CONFIG: dump(config)}, tokenizer.eos_id, tokenizer.bos_id, digest)

    @classmethod
    def of_files(cls, files: dict[str, bytes]) -> "TokenizerCopy":
        with tempfile.TemporaryDirectory() as scratch:
            Folder(scratch).publish(files)
            return cls.load(scratch)

    @classmethod
    def of_model(cls, location: str, start_id: int | None) -> "TokenizerCopy":
        """One that was trained to start from the end-of-text token has never seen its tokenizer's BOS."""
        copy = cls.load(location)
        return copy.without_bos() if start_id == copy.eos_id != copy.bos_id else copy

    def without_bos(self) -> "TokenizerCopy":
        if self.bos_id is None:
            return self
        document = json.loads(self.files[TOKENIZER]) | {"post_processor": None}
        config = json.loads(self.files[CONFIG]) | {"add_bos_token": False}
        return replace(
            self, bos_id=None, files=self.files | {TOKENIZER: dump(document, None), CONFIG: dump(config)}
        )

    @property
    def opening(self) -> list[int]:
        return [] if self.bos_id is None else [self.bos_id]

    @property
    def start_id(self) -> int:
        """The token before each document of a token stream."""
        return self.eos_id if self.bos_id is None else self.bos_id

    @property
    def pad_id(self) -> int | None:
        return self.tokenizer.special_tokens.get(self.role("pad") or "")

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
        return token.get("content") if isinstance(token, dict) else token if isinstance(token, str) else None

    def byte_lengths(self) -> np.ndarray:
        """How much text each id stands for. A special token stands for none."""
        lengths = np.fromiter(map(len, self.tokenizer.spellings), np.int32)
        lengths[list(self.tokenizer.special_tokens.values())] = 0
        return lengths
