import json
import math

import numpy as np
import pytest
import torch

from tests.lm.conftest import bpe_folder  # noqa: F401
from thundertok.baselines.loader import load_tokenizer
from thundertok.cli.main import main
from thundertok.evaluation import spellings
from thundertok.evaluation.scoring import Span, windows
from thundertok.evaluation.spellings import never_written, wasted_bits


@pytest.mark.parametrize("kind", ["ours", "bpe"])
def test_only_whole_text_can_be_spelled_wrongly(model, bpe_folder, kind):
    tokenizer = load_tokenizer(model if kind == "ours" else bpe_folder)
    id_of, [end] = tokenizer.spellings.index, tokenizer.special_tokens.values()
    letters = [id_of(b"t"), id_of(b"h"), id_of(b"e")]
    runs = [letters, tokenizer.encode("a\x01\x02"), [end, *letters[1:]], [id_of(b"\xe1"), *letters[1:]]]
    assert never_written(tokenizer, np.array(runs)).tolist() == [True, False, False, False]


def test_the_wasted_bits_are_those_of_trying_one_token_at_a_time(evaluated, monkeypatch):
    monkeypatch.setattr(spellings, "_POSITIONS", 4)
    tokenizer, expected = evaluated.tokenizer, []
    ids = tokenizer.encode("The valxe of tha nome is one of thx objects")
    stream = [evaluated.start_id, *ids]

    def is_barred(run):
        text = b"".join(map(tokenizer.id_to_bytes, run)).decode(errors="replace")
        return evaluated.start_id not in run and "\ufffd" not in text and tokenizer.encode(text) != run

    for end, true in enumerate(ids, 1):
        with torch.no_grad():
            top = evaluated.model(torch.tensor([stream[:end]])).logits[0, -1].softmax(-1).topk(32)
        before = stream[max(0, end - 2) : end]
        lost = sum(
            p for p, id_ in zip(*(each.tolist() for each in top), strict=True) if is_barred([*before, id_])
        )
        expected.append(0 if is_barred([*before, true]) else -math.log2(1 - lost))
    assert sum(expected) > 0.01
    for spans in ([Span(tuple(stream), len(ids))], list(windows(stream, 1, 64, 3))):
        assert wasted_bits(evaluated, ids, spans) == pytest.approx(expected, abs=1e-5)


def test_the_command_gives_fewer_bits_for_the_same_bytes(model, held_out, tmp_path, capsys):
    flags = ["--text", held_out[0], "--json", f"{tmp_path}/out.json"]
    assert main(["evaluate", model, "--tasks", "canonical_bits_per_byte,bits_per_byte", *flags]) == 0
    plain, canonical = json.loads((tmp_path / "out.json").read_bytes())["results"].values()
    assert (canonical["alias"], canonical["bytes,none"]) == ("canonical_bits_per_byte", plain["bytes,none"])
    assert 0.99 * plain["bits_per_byte,none"] < canonical["bits_per_byte,none"] < plain["bits_per_byte,none"]
    [line] = [line for line in capsys.readouterr().out.splitlines() if "canonical" in line]
    assert f"{canonical['bits_per_byte,none']:.4f}" in line
