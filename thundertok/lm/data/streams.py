"""A token stream as it is stored, read as one long row of ids a split."""

import hashlib

import numpy as np

from thundertok.errors import ThunderTokError
from thundertok.lm.data.tokenizer_copy import TokenizerCopy
from thundertok.storage import Folder
from thundertok.storage.listing import Tree
from thundertok.storage.records import dump, read_record
from thundertok.storage.remote import redact

MANIFEST, TOKENIZER_FOLDER = "tokens.json", "tokenizer"
SPLITS = ("train", "valid")


class TokenStream:
    def __init__(self, location: str | Folder) -> None:
        self.folder = Folder(location)
        if self.folder.url.startswith("hf://"):
            raise ThunderTokError(
                f"{self.folder}: the Hub is too slow for the many small reads of training. "
                "Fetch the token stream with `hf download`, and pass its folder."
            )
        if not self.folder.exists(MANIFEST):
            raise ThunderTokError(
                f"{self.folder}: no {MANIFEST} here. Pass a folder that `thundertok tokenize` has finished."
            )
        self.manifest = read_record(self.folder, MANIFEST)

    @property
    def digest(self) -> str:
        """Identifies the ids, wherever the folder is moved."""
        shards = {split: self.manifest[split] for split in SPLITS}
        return hashlib.sha256(dump(shards)).hexdigest()[:16]

    @property
    def bos_id(self) -> int | None:
        return self.manifest.get("bos_id")

    def total(self, split: str, unit: str = "tokens") -> int:
        return sum(shard[unit] for shard in self.manifest[split])

    def tokenizer(self, expected: str | None = None) -> TokenizerCopy:
        """The tokenizer that made the stream, which must be `expected` if that is given."""
        location = expected or (self.folder / TOKENIZER_FOLDER).url
        copy = TokenizerCopy.load(location)
        if (copy.digest, copy.eos_id) != (self.manifest["tokenizer"], self.manifest["eos_id"]):
            raise ThunderTokError(
                f"{self.folder} was made with another tokenizer than {redact(location)}. "
                "Run `thundertok tokenize` with that one."
            )
        return copy.without_bos() if self.bos_id is None else copy

    def check_shards(self) -> None:
        """Notice a missing or cut shard now, and not days into a run."""
        width = np.dtype(self.manifest["dtype"]).itemsize
        for split in SPLITS:
            tree = Tree((self.folder / split).url)
            entries = tree.children(tree.path) if self.manifest[split] and tree.look_up(tree.path) else []
            sizes = {entry.name: entry.size for entry in entries}
            for shard in self.manifest[split]:
                if sizes.get(shard["name"].rpartition("/")[2]) != shard["tokens"] * width:
                    raise ThunderTokError(
                        f"{self.folder / shard['name']} is missing or has the wrong size. "
                        "Restore it, or tokenize again into a new folder."
                    )


class SplitIds:
    """A split's documents packed end to end."""

    def __init__(self, stream: TokenStream, split: str) -> None:
        self.folder, self._dtype = stream.folder, np.dtype(stream.manifest["dtype"])
        self._names = [shard["name"] for shard in stream.manifest[split]]
        self._starts = np.cumsum([0, *(shard["tokens"] for shard in stream.manifest[split])])
        self.is_remote = not stream.folder.is_local

    def __len__(self) -> int:
        return int(self._starts[-1])

    def read(self, position: int, end: int) -> np.ndarray:
        parts = []
        while position < end:
            shard = int(np.searchsorted(self._starts, position, "right")) - 1
            first, stop = int(self._starts[shard]), min(end, int(self._starts[shard + 1]))
            parts.append(self._read(self._names[shard], position - first, stop - first))
            position = stop
        return np.concatenate(parts).astype(np.int64)

    def _read(self, name: str, start: int, stop: int) -> np.ndarray:
        width = self._dtype.itemsize
        return np.frombuffer(self.folder.read_range(name, start * width, stop * width), self._dtype)


class Windows:
    """A split cut into rows of `length` targets. Each id but the first is a target of one row; what is left
    after the last whole row is dropped."""

    def __init__(self, stream: TokenStream, split: str, length: int) -> None:
        self._ids, self._length = SplitIds(stream, split), length
        self.is_remote = self._ids.is_remote

    def __len__(self) -> int:
        return max(0, len(self._ids) - 1) // self._length

    def __getitem__(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        ids = self._ids.read(index * self._length, (index + 1) * self._length + 1)
        return ids[:-1], ids[1:]
