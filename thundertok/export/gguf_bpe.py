"""A published BPE, extended or not, as llama.cpp's type `gpt2`.

llama.cpp takes its pattern from a fixed list, so it gets the original's. It then reads a prompt with the new
merges within words alone, and `extend` trains a model to go on from such a prompt.
"""

import json
from collections.abc import Callable, Sequence

import gguf

from thundertok.appending.families import Family
from thundertok.baselines.foreign import ForeignTokenizer
from thundertok.baselines.words import BYTE_LEVEL
from thundertok.lm.data.tokenizer_copy import TokenizerCopy
from thundertok.tokenizer.files import TOKENIZER
from thundertok.tokenizer.pretokenizer import split_step
from thundertok.tokenizer.vocabulary import Specials


class GgufBpe:
    swapped: Sequence[int] = ()

    def __init__(
        self, copy: TokenizerCopy, family: Family, is_loosened: bool, size: int, stop_ids: Sequence[int]
    ) -> None:
        self._copy, self._family, self._is_loosened, self._size = copy, family, is_loosened, size
        self._spec = json.loads(copy.files[TOKENIZER])
        self._stop_ids = [id_ for id_ in dict.fromkeys(stop_ids) if id_ != copy.eos_id]
        self.tokenizer = copy.tokenizer
        roles = copy.role("bos"), copy.role("eos"), copy.role("pad")
        self.specials = Specials((), *roles, copy.chat_template, adds_bos=copy.bos_id is not None)

    def notes(self) -> list[str]:
        across = (
            "llama.cpp reads a prompt without the new tokens that span words. The model still writes them"
        )
        unnamed = f"a GGUF file names three tokens that end an answer, so not ids {self._stop_ids[2:]}"
        return [across] * self._is_loosened + [unnamed] * bool(self._stop_ids[2:])

    def describe(self, writer: gguf.GGUFWriter) -> None:
        copy, model = self._copy, self._spec["model"]
        tokens, kinds = [f"[UNUSED{id_}]" for id_ in range(self._size)], [gguf.TokenType.UNUSED] * self._size
        for name, id_ in model["vocab"].items():
            tokens[id_], kinds[id_] = name, gguf.TokenType.NORMAL
        for token in self._spec.get("added_tokens", []):
            kind = gguf.TokenType.CONTROL if token["special"] else gguf.TokenType.USER_DEFINED
            tokens[token["id"]], kinds[token["id"]] = token["content"], kind
        # The name of Llama 3's pattern also turns `ignore_merges` on. The other has the same pattern without.
        name = self._family.in_llama_cpp
        writer.add_tokenizer_model("gpt2")
        writer.add_tokenizer_pre(
            "smaug-bpe" if name == "llama-bpe" and not model.get("ignore_merges") else name
        )
        writer.add_token_list(tokens)
        writer.add_token_types(kinds)
        writer.add_token_merges(
            [each if isinstance(each, str) else " ".join(each) for each in model["merges"]]
        )
        writer.add_eos_token_id(copy.eos_id)
        writer.add_bos_token_id(self.tokenizer.special_tokens.get(copy.role("bos") or "", copy.start_id))
        writer.add_pad_token_id(copy.eos_id if copy.pad_id is None else copy.pad_id)
        for add, id_ in zip((writer.add_eot_token_id, writer.add_eom_token_id), self._stop_ids, strict=False):
            add(id_)
        writer.add_add_bos_token(copy.bos_id is not None)
        writer.add_add_eos_token(False)
        if copy.chat_template:
            writer.add_chat_template(copy.chat_template)

    def search(self) -> Callable[[str], list[int]]:
        """Gives the ids that llama.cpp would, which also normalises nothing."""
        steps = [*self._family.first_steps, split_step(self._family.pattern), BYTE_LEVEL]
        theirs = {"normalizer": None, "pre_tokenizer": {"type": "Sequence", "pretokenizers": steps}}
        return ForeignTokenizer(self._spec | theirs, "the GGUF").encode
