import shutil

import pytest
import torch
import transformers
from huggingface_hub import try_to_load_from_cache

from tests.lm.helpers import LOOP, Notes, figures, weights_of
from thundertok.baselines import load_tokenizer
from thundertok.errors import ThunderTokError
from thundertok.lm.commands.adaptation import Adapted, adapt, match_vocabularies
from thundertok.lm.config import AdaptConfig
from thundertok.lm.models import StoredModel

TABLE, HEAD = "model.embed_tokens.weight", "lm_head.weight"


def save_tiny(kind, tokenizer, folder, **settings):
    torch.manual_seed(0)
    shape = {"hidden_size": 16, "intermediate_size": 24, "num_hidden_layers": 1, "num_attention_heads": 2}
    config = transformers.AutoConfig.for_model(
        kind, vocab_size=608, num_key_value_heads=1, **shape, **settings
    )
    transformers.AutoModelForCausalLM.from_config(config).save_pretrained(shutil.copytree(tokenizer, folder))
    return str(folder)


@pytest.fixture(params=[True, False], ids=["tied", "untied"])
def qwen(request, bpe_folder, tmp_path):
    return save_tiny("qwen2", bpe_folder, tmp_path / "qwen", tie_word_embeddings=request.param)


def test_shared_vectors_are_copied_and_new_ones_averaged(qwen, trained_folder, trained):
    old = load_tokenizer(qwen)
    pieces = match_vocabularies(old, load_tokenizer(trained_folder))
    before = StoredModel(qwen).build().state_dict()
    after = Adapted(StoredModel(qwen), pieces, trained.eos_id, AdaptConfig()).build().state_dict()
    assert len(old.encode(" the")) == 1 < len(old.encode(" of the"))
    for name in (TABLE, HEAD):
        assert after[name][trained.token_to_id(" the")].equal(before[name][old.encode(" the")[0]])
        assert after[name][trained.eos_id].equal(before[name][old.eos_id])
        torch.testing.assert_close(
            after[name][trained.token_to_id(" of the")], before[name][old.encode(" of the")].mean(0)
        )
    known = set(map(old.id_to_bytes, range(old.vocab_size)))
    assert pieces.shared == sum(trained.id_to_bytes(id_) in known for id_ in range(len(trained)))


@pytest.mark.parametrize(("train", "stage"), [("embeddings", 1), ("embeddings", 3), ("all", 2)])
def test_only_what_is_trained_changes(train, stage, qwen, tokens, trained, tmp_path):
    output, progress = str(tmp_path / "out"), Notes()
    loop = LOOP | {"steps": 40, "validate_every": 40, "checkpoint_every": 40, "validation_sequences": 40}
    config = AdaptConfig(**loop, train=train, zero_stage=stage, activation_checkpointing=stage == 3)
    adapt(qwen, tokens, config, output, progress=progress)
    assert progress.notes[0].startswith("overlap: ")
    before, after = weights_of(qwen), weights_of(output)
    changed = {name for name in after if not after[name].equal(before[name])}
    assert changed == (set(before) if train == "all" else {TABLE, HEAD} & set(before))
    assert figures(output, "valid_loss")[-1] < figures(output, "valid_loss")[0]
    assert transformers.AutoModelForCausalLM.from_pretrained(output).config.vocab_size == len(trained)
    text = "The value of the 서울 expression"
    assert transformers.AutoTokenizer.from_pretrained(output)(text).input_ids == trained.encode(text)


def test_a_model_that_scales_its_logits_is_refused(bpe_folder, tokens, tmp_path):
    model = save_tiny("granite", bpe_folder, tmp_path / "granite", logits_scaling=4.0)
    with pytest.raises(ThunderTokError, match="changes its logits after the head"):
        adapt(model, tokens, AdaptConfig(**LOOP), str(tmp_path / "out"))


def test_distilgpt2_starts_below_random_vectors_and_improves(tokens, tmp_path):
    name = "distilbert/distilgpt2"
    if not isinstance(try_to_load_from_cache(name, "model.safetensors"), str):
        pytest.skip(f"{name} is not in the Hub's cache")
    settings = LOOP | {"batch_size": 4, "micro_batch_size": 4, "learning_rate": 4e-4, "checkpoint_every": 9}
    adapt(name, tokens, AdaptConfig(**settings | {"steps": 4}), str(tmp_path / "average"))
    with pytest.raises(KeyboardInterrupt):
        config = AdaptConfig(**settings, vectors="random")
        adapt(name, tokens, config, str(tmp_path / "random"), progress=Notes(stop_at="step 0/"))
    start, end = figures(tmp_path / "average", "valid_loss")
    assert end < start < figures(tmp_path / "random", "valid_loss")[0]
    before, after = StoredModel(name).build().state_dict(), weights_of(tmp_path / "average")
    assert [name for name in after if not after[name].equal(before[name])] == ["transformer.wte.weight"]
