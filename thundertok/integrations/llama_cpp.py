"""Healed requests for the `/completion` of llama.cpp's server, with a model that `export` has written."""

from functools import lru_cache
from typing import Any, NamedTuple

from thundertok.baselines.loader import AnyTokenizer
from thundertok.tokenizer.tokenizer import Tokenizer
from thundertok.tokenizer.vocabulary import in_gguf

__all__ = ["Request", "completion_request"]

# llama.cpp tries every token against every alternative. Where more cover what is pending, that is a few
# bytes, and the grammar asks for those instead.
_MOST_ALTERNATIVES = 200


class Request(NamedTuple):
    """`body` is the request's JSON. The reply's "content" starts with `pending`, the end of the prompt."""

    body: dict[str, Any]
    pending: str
    stops: tuple[str, ...] = ()  # Those that the server would find in `pending`.

    def continuation(self, content: str) -> str:
        """What follows the prompt, from the whole "content" or from as much as has been streamed."""
        text = content[len(self.pending) :]
        return text[: min((text.index(stop) for stop in self.stops if stop in text), default=None)]


def completion_request(tokenizer: Tokenizer, prompt: str, **options: Any) -> Request:
    """The settled ids, with a grammar that demands the rest. `options` are further fields of the request.

    Special tokens in `prompt` are text, unless `allowed_special` is among the options.
    """
    ours = _any_of(tokenizer)
    ids = tokenizer.encode(prompt, allowed_special=options.pop("allowed_special", ()))
    if ours.bos_id is not None and ids[:1] != [ours.bos_id]:
        ids = [ours.bos_id, *ids]
    if "grammar" in options or "json_schema" in options:  # That rules the text from the end of the prompt on.
        pending = b""
    else:
        ids, pending = ours.split_ids(ids)
    body = {"prompt": list(map(in_gguf, ids or [tokenizer.eos_id or 0])), **options}
    if pending:
        body["grammar"], steps = _grammar(ours, pending)
        if options.get("n_predict", 0) > 0:  # It counts the tokens that spell the prompt again.
            body["n_predict"] += steps
    rest, stops = pending.decode(), options.get("stop") or []
    stops = [stops] if isinstance(stops, str) else stops
    ours_to_find = tuple(
        stop for stop in stops if any(stop.startswith(rest[at : at + len(stop)]) for at in range(len(rest)))
    )
    if stops:
        body["stop"] = [stop for stop in stops if stop not in ours_to_find]
    return Request(body, rest, ours_to_find)


@lru_cache(maxsize=4)
def _any_of(tokenizer: Tokenizer) -> AnyTokenizer:
    return AnyTokenizer(tokenizer, None, {})


def _grammar(tokenizer: AnyTokenizer, pending: bytes) -> tuple[str, int]:
    """With the most tokens in which it spells `pending`.

    Rule `left-N` is for when N bytes are pending, and has the tokens that are likely there.
    """
    rules, steps = [f"root ::= left-{len(pending)} .*"], {len(pending): 0}
    for left in range(len(pending), 0, -1):
        if left not in steps:
            continue
        allowed = tokenizer.usual_continuations(pending[-left:]).likely
        sizes = {id_: len(tokenizer.spellings[id_]) for id_ in allowed}
        if len(sizes) > _MOST_ALTERNATIVES:
            ways = ['"' + "".join(f"\\U{ord(each):08x}" for each in pending[-left:].decode()) + '"']
            steps[0] = max(steps.get(0, 0), steps[left] + left)
        else:
            ways = [
                f"<[{in_gguf(id_)}]>" + f" left-{left - size}" * (size < left) for id_, size in sizes.items()
            ]
            for after in {max(0, left - size) for size in sizes.values()}:
                steps[after] = max(steps.get(after, 0), steps[left] + 1)
        rules.append(f"left-{left} ::= {' | '.join(ways)}")
    return "\n".join(rules), steps[0]
