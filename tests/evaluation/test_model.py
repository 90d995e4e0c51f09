import math

import pytest
import torch
import transformers

from tests.evaluation.helpers import altered, log_p, log_p_of_text, script
from thundertok.errors import ThunderTokError
from thundertok.evaluation.model import EvaluatedModel, Prompt
from thundertok.evaluation.scoring import Scorer, Span
from thundertok.evaluation.timing import time_in_turns


def test_where_no_token_runs_on_from_the_context_only_the_answer_is_scored(evaluated):
    encode = evaluated.tokenizer.encode
    [reply] = evaluated.likelihoods([("Answer \x01", " the value")])
    ids = encode("Answer \x01") + encode(" the value")
    assert reply.value[0] == pytest.approx(log_p(evaluated.model, ids, len(encode("Answer \x01"))), abs=1e-4)
    assert not reply.seam


@pytest.mark.parametrize(("context", "answer"), [("x is part of", " the"), ("x is part of ", "the")])
def test_a_token_that_spans_the_seam_loses_no_text(evaluated, context, answer):
    whole, given = map(evaluated.tokenizer.encode, ("x is part of the", "x is part of"))
    assert len(whole) <= len(given)  # Split at the context's count, nothing would be left to score.
    [reply] = evaluated.likelihoods([(context, answer)])
    of_context = log_p_of_text(evaluated, "x is part of")
    assert of_context > log_p(evaluated.model, given) + 0.5
    assert reply.value[0] == pytest.approx(log_p(evaluated.model, whole) - of_context, abs=1e-4)
    assert reply.seam


def test_only_the_tokens_of_the_answer_decide_whether_it_is_greedy(evaluated):
    ids = evaluated.tokenizer.encode(context := "\x01\x02")
    with torch.no_grad():
        best = int(evaluated.model(torch.tensor([ids])).logits[0, -1].argmax())
    replies = evaluated.likelihoods([(context, evaluated.tokenizer.decode([best])), (context, "\x03")])
    assert [reply.value[1] for reply in replies] == [True, False]


def test_an_empty_context_is_the_end_of_text_token(evaluated):
    [reply] = evaluated.likelihoods([("", " a name")])
    ids = [evaluated.start_id, *evaluated.tokenizer.encode(" a name")]
    assert reply.value[0] == pytest.approx(log_p(evaluated.model, ids), abs=1e-4)


@pytest.mark.parametrize(("digits", "is_cut"), [(63, False), (64, True), (500, True)])
def test_a_long_context_is_cut_from_the_left(evaluated, digits, is_cut):
    context, answer = "".join(chr(1 + n % 7) for n in range(digits)), "\x01\x02"
    ids = evaluated.tokenizer.encode(context + answer)
    assert len(ids) == digits + 2
    [reply] = evaluated.likelihoods([(context, answer)])
    assert reply.value[0] == pytest.approx(log_p(evaluated.model, ids[-65:], 63), abs=1e-4)
    assert reply.prompt_cut == is_cut


def test_an_answer_longer_than_the_window_is_scored_whole(evaluated):
    ids = evaluated.tokenizer.encode("\x05\x04" + "\x01\x02\x03" * 30)
    assert len(ids) == 92
    [reply] = evaluated.likelihoods([("\x05\x04", "\x01\x02\x03" * 30)])
    expected = log_p(evaluated.model, ids[:65], 2) + log_p(evaluated.model, ids[-65:], 65 - 27)
    assert reply.value[0] == pytest.approx(expected, abs=1e-3)


def test_the_token_that_a_tokenizer_opens_every_text_with_is_kept(model, evaluated, tmp_path):
    first, eos = {"SpecialToken": {"id": "<|endoftext|>", "type_id": 0}}, evaluated.start_id
    text = {"Sequence": {"id": "A", "type_id": 0}}
    template = {
        "type": "TemplateProcessing",
        "single": [first, text, first],
        "pair": [text, {"Sequence": {"id": "B", "type_id": 1}}],
        "special_tokens": {
            "<|endoftext|>": {"id": "<|endoftext|>", "ids": [eos], "tokens": ["<|endoftext|>"]}
        },
    }
    opening = EvaluatedModel(altered(model, tmp_path / "m", "tokenizer.json", post_processor=template), False)
    [reply] = opening.likelihoods([("\x04", " name")])
    ids = [eos, *evaluated.tokenizer.encode("\x04 name")]
    assert reply.value[0] == pytest.approx(log_p(evaluated.model, ids, 2), abs=1e-5)


def test_a_model_that_scales_its_logits_is_scored_by_its_own_head():
    shape = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}
    config = transformers.AutoConfig.for_model("granite", vocab_size=20, logits_scaling=0.01, **shape)
    model = transformers.AutoModelForCausalLM.from_config(config).eval()
    scores = Scorer(model).score([Span((3, 4, 5, 6), 2), Span((7, 8), 1)])
    assert [s.log_p for s in scores] == pytest.approx([log_p(model, [3, 4, 5, 6], 2), log_p(model, [7, 8])])


def test_few_logits_exist_at_once(evaluated):
    sizes = []
    head = evaluated.model.get_output_embeddings()
    with head.register_forward_hook(lambda _, __, logits: sizes.append(len(logits))):
        evaluated.score([[Span((n,) * 65, 64)] for n in range(40)])
    assert sum(sizes) == 40 * 64
    assert max(sizes) == 256


def test_weights_that_diverged_are_an_error(model):
    broken = EvaluatedModel(model, False)
    with torch.no_grad():
        broken.model.get_output_embeddings().weight.fill_(math.nan)
    with pytest.raises(ThunderTokError, match="not finite"):
        broken.likelihoods([("a", " b")])


@pytest.mark.parametrize(("stop", "kept"), [("f t", " name o"), ("me of", " na"), ("never", " name of the")])
def test_a_stop_string_is_found_inside_a_token_and_across_two(evaluated, monkeypatch, stop, kept):
    [name], [of_the] = map(evaluated.tokenizer.encode, (" name", " of the"))
    script(monkeypatch, evaluated, [name, of_the])
    assert evaluated.respond([Prompt("\x01" * 20, (stop,), 9, False)]) == [(kept, False, False, False)]


def test_a_response_may_start_inside_the_prompts_last_token(evaluated, monkeypatch):
    script(monkeypatch, evaluated, evaluated.tokenizer.encode(" of the"))
    [reply] = evaluated.respond([Prompt("\x01 of", (), 9, False)])
    assert (reply.value, reply.seam) == (" the", True)


def test_a_long_prompt_leaves_half_the_window_to_the_response(evaluated, monkeypatch):
    [name] = evaluated.tokenizer.encode(" name")
    seen = script(monkeypatch, evaluated, [name] * 500)
    [reply] = evaluated.respond([Prompt("\x01" * 100 + "\x02", (), 1280, False)])
    assert seen[0] == evaluated.tokenizer.encode("\x01" * 31 + "\x02")
    assert reply == (" name" * 33, False, True, True)


def test_prompts_are_answered_in_one_batch_as_each_is_alone(model):
    lively = EvaluatedModel(model, False)
    torch.manual_seed(0)
    with torch.no_grad():  # So that each token depends on all before it, and on their positions.
        for weight in lively.model.parameters():
            weight.normal_(std=0.5)
    texts = ["The value of the", "x", "It is one of the names of an object, and the", "서울에"]
    prompts = [Prompt(text, ("e ",), 3 + 2 * number, False) for number, text in enumerate(texts)]
    alone, rows = [lively.respond([prompt])[0] for prompt in prompts], []
    with lively.model.lm_head.register_forward_hook(lambda _, __, logits: rows.append(len(logits))):
        assert lively.respond(prompts) == alone
    assert len({reply.value for reply in alone}) == 4
    assert rows[0] == 4 > rows[-1]


def test_attention_keeps_off_cudnn_where_shapes_vary(evaluated):
    seen = []
    attention = evaluated.model.model.layers[0].self_attn
    with attention.register_forward_hook(lambda *_: seen.append(torch.backends.cuda.cudnn_sdp_enabled())):
        for ask in (
            lambda: evaluated.likelihoods([("a", " b")]),
            lambda: evaluated.respond([Prompt("a", (), 1, False)]),
            lambda: time_in_turns([evaluated], ["a b"]),
        ):
            ask()
            assert set(seen) == {False}
            seen.clear()
    assert torch.backends.cuda.cudnn_sdp_enabled()
