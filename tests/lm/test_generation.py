import pytest
import torch
from transformers import AutoModelForCausalLM

from tests.lm.helpers import tiny
from tests.tools import tokenizer_of
from thundertok.baselines import load_tokenizer
from thundertok.cli.main import main
from thundertok.lm.commands.generation import Continuation, Sampling, TextGenerator
from thundertok.lm.commands.pretraining import pretrain
from thundertok.lm.commands.tokenizing import tokenize

SENTENCE = "It is the value of the expression."


@pytest.fixture(scope="module")
def parrot(trained_folder, tmp_path_factory):
    """A model that knows one sentence, in which " of the" is one token."""
    folder = tmp_path_factory.mktemp("parrot")
    tokenize(str(trained_folder), iter([SENTENCE] * 99), str(folder / "tokens"))
    config = tiny(steps=70, hidden_size=32, batch_size=2, warmup_share=0.05, checkpoint_every=70)
    pretrain(str(folder / "tokens"), config, str(folder / "model"))
    return str(folder / "model")


def test_a_prompt_may_end_anywhere_inside_a_token(parrot):
    writer = TextGenerator(parrot)
    for end in range(len(SENTENCE)):
        assert "".join(writer.complete(SENTENCE[:end], Sampling())) == SENTENCE[end:]


def test_without_backing_up_the_output_is_that_of_transformers(parrot, trained):
    prompt = SENTENCE[: SENTENCE.index("he expr")]
    ids = torch.tensor([trained.encode(prompt)])
    theirs = AutoModelForCausalLM.from_pretrained(parrot).generate(ids, max_new_tokens=5, do_sample=False)
    ours = "".join(TextGenerator(parrot).complete(prompt, Sampling(5), back_up=False))
    assert prompt + ours == trained.decode(theirs[0], skip_special=True) != SENTENCE


def test_sampling_follows_its_seed(pretrained):
    writer = TextGenerator(pretrained)
    texts = ["".join(writer.complete("The", Sampling(9, 1.0, 0.9, seed))) for seed in (1, 1, 2)]
    assert texts[0] == texts[1] != texts[2]


def test_the_command_prints_the_prompt_and_what_follows(parrot, capsys):
    assert main(["generate", parrot, "It is the value of"]) == 0
    assert capsys.readouterr().out == f"{SENTENCE}\n"


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["a", "--chat"], "no chat template"),
        (["a", "--top-p", "0"], "--top-p is 0"),
        (["1 " * 99], "Shorten it"),
    ],
)
def test_bad_requests_are_named(flags, cause, parrot, capsys):
    assert main(["generate", parrot, *flags]) == 1
    assert cause in capsys.readouterr().err


def test_backing_up_does_not_spell_the_prompt_in_scraps(trained, trained_folder):
    usual_continuations = load_tokenizer(trained_folder).usual_continuations
    allowed = set(map(trained.id_to_bytes, usual_continuations(b" the value").ids))
    assert trained.id_to_bytes(trained.encode(" the value")[0]) in allowed
    assert not {b" ", b" t"} & allowed
    assert usual_continuations("울".encode()[1:]).ids == [0x9A]


def test_a_short_token_counts_by_the_chance_that_the_rest_follows(tmp_path):
    """A longer word starts with " in", which is therefore usual. It must not win by its own odds."""
    tokenizer_of({" in": -1, " information": -1, "formationally": -1}).save(tmp_path)
    tokenizer, logits = load_tokenizer(tmp_path), torch.zeros(260)
    [short], [whole] = map(tokenizer.encode, (" in", " information"))
    choices = tokenizer.usual_continuations(b" information")
    assert (choices.ids, choices.likely) == ([short, whole], [whole])
    for lead, expected in ((3, whole), (9, short)):
        logits[short] = lead
        assert Continuation([], b" information", Sampling()).choose(tokenizer, logits, None) == expected
