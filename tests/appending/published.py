"""Small tokenizers that are laid out as the published ones of each family."""

import json
import random
from pathlib import Path

import tokenizers
from tokenizers import Regex, decoders, models, normalizers, pre_tokenizers, processors, trainers

from tests.tools import KOREAN
from thundertok import demo
from thundertok.tokenizer.spelling import to_byte_level

_REST = r"| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+"
_WORDS = r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|"
PATTERNS = {"Llama 3": _WORDS + r"\p{N}{1,3}" + _REST, "Qwen": _WORDS + r"\p{N}" + _REST}
NAMES = ("GPT-2", "SmolLM", "Llama 3", "Qwen")
LOOKED_UP = (" statement", " expression", " 서울의")  # In "Llama 3", tokens that no merges reach.
CHATML = (
    "{% for m in messages %}<|im_start|>{{ m.role }}\n{{ m.content }}<|im_end|>\n{% endfor %}"
    "{% if add_generation_prompt %}<|im_start|>assistant\n{% endif %}"
)
CODE = Path(random.__file__).read_text("utf-8").split("\n\n")
WORKLOAD = [*CODE, *list(demo.paragraphs())[:400], *(f"{n} {line}" for n in range(20) for line in KOREAN)]


def save_published(name, folder):
    library, config = tokenizers.Tokenizer(models.BPE()), {"tokenizer_class": "GPT2Tokenizer"}
    steps = [pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=name not in PATTERNS)]
    if name in PATTERNS:
        steps.insert(0, pre_tokenizers.Split(Regex(PATTERNS[name]), "isolated"))
    if name == "SmolLM":
        steps.insert(0, pre_tokenizers.Digits(individual_digits=True))
    library.pre_tokenizer = pre_tokenizers.Sequence(steps) if steps[1:] else steps[0]
    library.decoder = decoders.ByteLevel()
    specials = ["<|endoftext|>", "<|im_start|>", "<|im_end|>"]
    trainer = trainers.BpeTrainer(
        vocab_size=420,
        initial_alphabet=pre_tokenizers.ByteLevel.alphabet(),
        special_tokens=[] if name in PATTERNS else specials,
        show_progress=False,
    )
    library.train_from_iterator(WORKLOAD, trainer)
    if name == "Llama 3":
        spec = json.loads(library.to_str())
        for word in LOOKED_UP:
            spec["model"]["vocab"][to_byte_level(word.encode())] = len(spec["model"]["vocab"])
        spec["model"]["ignore_merges"] = True
        library = tokenizers.Tokenizer.from_str(json.dumps(spec))
        library.add_special_tokens([*specials, "<|begin|>", "self.random"])
        opening = [("<|begin|>", library.token_to_id("<|begin|>"))]
        library.post_processor = processors.TemplateProcessing("<|begin|> $A", special_tokens=opening)
        config = {"tokenizer_class": "PreTrainedTokenizerFast", "bos_token": "<|begin|>"}
    if name == "Qwen":
        library.normalizer = normalizers.NFC()
        library.add_special_tokens(specials)
        library.add_tokens(["<think>"])
        config = {"tokenizer_class": "Qwen2Tokenizer", "chat_template": CHATML}
    folder.mkdir(parents=True)
    library.save(str(folder / "tokenizer.json"))
    (folder / "tokenizer_config.json").write_text(json.dumps(config | {"eos_token": "<|endoftext|>"}))
    return folder
