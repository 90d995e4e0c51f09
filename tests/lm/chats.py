"""One conversation with tools and reasoning, and the tokenizers and templates that others serve it with."""

import json
import shutil
from importlib.resources import files

TOOL = {
    "type": "function",
    "function": {
        "name": "shelf",
        "description": "Finds a shelf.",
        "parameters": {"type": "object", "properties": {"item": {"type": "string"}}, "required": ["item"]},
    },
}
ASKED, ANSWER, THOUGHT = "Where is the box?", "On shelf 7.", "Look it up."


def user(content):
    return {"role": "user", "content": content}


def assistant(content, **more):
    return {"role": "assistant", "content": content, **more}


def call(**arguments):
    return {"type": "function", "function": {"name": "shelf", "arguments": arguments}}


WITH_TOOLS = [
    user(ASKED),
    assistant("", reasoning_content=THOUGHT, tool_calls=[call(item="box")]),
    {"role": "tool", "content": "7"},
    assistant(ANSWER),
]


def template_of(name):
    """TRL ships the templates of other models."""
    return (files("trl") / "chat_templates" / f"{name}.jinja").read_text("utf-8")


def changed(source, folder, tokens=(), template=None, **config):
    """A copy of a tokenizer, as Transformers saves it after these changes."""
    from transformers import AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(shutil.copytree(source, folder / "source"))
    tokenizer.add_special_tokens(
        {"extra_special_tokens": [token for token in tokens if "|" in token]}
        | {key: value for key, value in config.items() if isinstance(value, str)}
    )
    tokenizer.add_tokens([token for token in tokens if "|" not in token])
    tokenizer.chat_template = template
    if config.get("add_bos_token"):
        tokenizer.add_bos_token = True
    tokenizer.save_pretrained(folder / "tokenizer")
    return folder / "tokenizer"


def like_qwen_3(bpe, folder):
    tags = ["<|im_start|>", "<think>", "</think>", "<tool_call>", "</tool_call>"]
    return changed(bpe, folder, tags, template_of("qwen3"), eos_token="<|im_end|>", pad_token="<|endoftext|>")


def like_llama_3(bpe, folder):
    roles = {"bos_token": "<|begin_of_text|>", "eos_token": "<|eot_id|>", "add_bos_token": True}
    return changed(
        bpe, folder, ["<|start_header_id|>", "<|end_header_id|>"], template_of("llama3_1"), **roles
    )


def with_word_marks(folder, scheme="first"):
    """In the style of SentencePiece: a text starts with the mark of a word."""
    pieces = [
        "<unk>",
        "<s>",
        "</s>",
        *(f"<0x{byte:02X}>" for byte in range(256)),
        "▁",
        *map(chr, range(33, 127)),
    ]
    marks = {"type": "Metaspace", "replacement": "▁", "prepend_scheme": scheme, "split": False}
    flags = dict.fromkeys(("single_word", "lstrip", "rstrip", "normalized"), False)
    document = {
        "added_tokens": [{"id": id_, "content": pieces[id_], "special": True, **flags} for id_ in range(3)],
        "pre_tokenizer": marks,
        "decoder": {"type": "Sequence", "decoders": [{"type": "ByteFallback"}, marks]},
        "model": {
            "type": "BPE",
            "byte_fallback": True,
            "vocab": dict(zip(pieces, range(999), strict=False)),
            "merges": [],
        },
    }
    (folder / "tokenizer.json").write_text(json.dumps(document))
    (folder / "tokenizer_config.json").write_text(
        '{"tokenizer_class": "PreTrainedTokenizerFast", "eos_token": "</s>"}'
    )
    return folder
