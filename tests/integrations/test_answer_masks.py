"""Training on the answers alone, with the templates that we ship."""

import json
from pathlib import Path

import pytest
import torch
import transformers
from hypothesis import given, settings
from hypothesis import strategies as st
from transformers import AutoTokenizer

from tests.lm.helpers import example
from tests.tools import tricky_texts
from thundertok.integrations.transformers import ThunderTokenizer
from thundertok.lm.data.chat import Chat
from thundertok.lm.data.tokenizer_copy import TokenizerCopy
from thundertok.tokenizer.chat_templates import CHATML, plain

PLAIN = plain(has_bos=False)
CLOSING = {CHATML: "<|im_end|>", PLAIN: "<|endoftext|>"}
AS_FIRST_RELEASED = {
    CHATML: (Path(__file__).parents[1] / "stored/tokenizer-1/chat_template.jinja").read_text(),
    PLAIN: "{{ eos_token }}{% for message in messages %}"
    "{{ '### ' + message['role'] | capitalize + '\\n' + message['content'] }}"
    "{{ eos_token if message['role'] == 'assistant' else '\\n\\n' }}{% endfor %}"
    "{% if add_generation_prompt %}{{ '### Assistant\\n' }}{% endif %}",
}
TURNS = [
    ("system", "Be brief."),
    ("user", "Name one 뷁"),
    ("assistant", "뷁뷁 is the value of"),
    ("user", " the next?"),
    ("assistant", "... 1234 😀"),
]
MESSAGES = [{"role": role, "content": content} for role, content in TURNS]
templates = pytest.mark.parametrize("template", [CHATML, PLAIN], ids=["chatml", "plain"])
messages = st.fixed_dictionaries(
    {"role": st.sampled_from(["system", "user", "assistant"]), "content": tricky_texts}
)


def answers(template):
    return "".join(content + CLOSING[template] for role, content in TURNS if role == "assistant")


@templates
def test_the_text_is_that_of_the_first_release(folders, template):
    tokenizer = AutoTokenizer.from_pretrained(folders["paper"])

    @settings(max_examples=40)
    @given(st.lists(messages, min_size=1, max_size=4), st.booleans())
    def check(chat, cue):
        new, old = (
            tokenizer.apply_chat_template(chat, chat_template=each, add_generation_prompt=cue, tokenize=False)
            for each in (template, AS_FIRST_RELEASED[template])
        )
        assert new == old

    check()


@templates
@pytest.mark.parametrize("kind", [AutoTokenizer, ThunderTokenizer])
def test_the_mask_is_on_each_answer_and_its_closing_token_as_in_our_fine_tuning(folder, template, kind):
    tokenizer, chat = kind.from_pretrained(folder), Chat(TokenizerCopy.load(str(folder)))
    assert tokenizer.chat_template == chat.template == CHATML
    tokenizer.chat_template = chat.template = template
    result = tokenizer.apply_chat_template(MESSAGES, return_assistant_tokens_mask=True)
    pairs = list(zip(result["input_ids"], result["assistant_masks"], strict=True))
    assert tokenizer.decode([id_ for id_, is_marked in pairs if is_marked]) == answers(template)
    ours = list(zip(*example(chat, MESSAGES), strict=True))
    assert pairs[: len(ours)] == ours


@pytest.mark.parametrize(
    ("template", "kind"), [(CHATML, AutoTokenizer), (PLAIN, ThunderTokenizer)], ids=["chatml", "plain"]
)
def test_trl_trains_on_the_answers_alone(folders, template, kind, tmp_path):
    import datasets
    import trl

    tokenizer = kind.from_pretrained(folders["general"], chat_template=template)
    torch.manual_seed(0)
    shape = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    model = transformers.LlamaForCausalLM(transformers.LlamaConfig(vocab_size=len(tokenizer), **shape))
    torch.nn.init.normal_(model.lm_head.weight)  # So that the loss differs much from token to token.
    chat = Chat(TokenizerCopy.load(str(folders["general"])))
    chat.template = template
    ids, learned = map(torch.tensor, example(chat, MESSAGES))
    losses = torch.nn.functional.cross_entropy(model(ids[None]).logits[0, :-1], ids[1:], reduction="none")

    options = {"use_cpu": True, "bf16": False, "max_steps": 3, "learning_rate": 1e-2, "logging_steps": 1}
    config = trl.SFTConfig(str(tmp_path), assistant_only_loss=True, **options)
    data = datasets.Dataset.from_list([{"messages": MESSAGES}])
    trainer = trl.SFTTrainer(model, config, train_dataset=data, processing_class=tokenizer)
    [labels] = next(iter(trainer.get_train_dataloader()))["labels"]
    assert tokenizer.decode(labels[labels != -100]) == answers(template)
    trainer.train()
    first, _, last = (entry["loss"] for entry in trainer.state.log_history if "loss" in entry)
    assert last < first == pytest.approx(losses[learned[1:]].mean().item(), rel=1e-3)
    assert first != pytest.approx(losses.mean().item(), rel=1e-2)
    saved = json.loads((tmp_path / "checkpoint-3/tokenizer_config.json").read_text())
    assert saved["tokenizer_class"] == "TokenizersBackend"
