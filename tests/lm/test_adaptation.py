import json
import math
import shutil

import pytest
import torch
import transformers
from huggingface_hub import try_to_load_from_cache

from tests.lm import chats
from tests.lm.helpers import LOOP, Notes, figures, weights_of
from thundertok import TrainConfig, train
from thundertok.baselines import load_tokenizer
from thundertok.cli.main import main
from thundertok.errors import ThunderTokError
from thundertok.lm.commands import adaptation
from thundertok.lm.commands.adaptation import Adapted, adapt, match_vocabularies
from thundertok.lm.commands.tokenizing import tokenize
from thundertok.lm.config import AdaptConfig
from thundertok.lm.models import StoredModel

TABLE, HEAD = "model.embed_tokens.weight", "lm_head.weight"


def save_tiny(kind, tokenizer, folder, **settings):
    torch.manual_seed(0)
    shape = {"hidden_size": 16, "intermediate_size": 24, "num_hidden_layers": 1, "num_attention_heads": 2}
    config = transformers.AutoConfig.for_model(
        kind, num_key_value_heads=1, **shape, **{"vocab_size": 608} | settings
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
    after = Adapted(StoredModel(qwen), pieces, {}, AdaptConfig()).build().state_dict()
    assert len(old.encode(" the")) == 1 < len(old.encode(" of the"))
    for name in (TABLE, HEAD):
        assert after[name][trained.token_to_id(" the")].equal(before[name][old.encode(" the")[0]])
        assert after[name][trained.eos_id].equal(before[name][old.eos_id])
        torch.testing.assert_close(
            after[name][trained.token_to_id(" of the")], before[name][old.encode(" of the")].mean(0)
        )
    known = set(map(old.id_to_bytes, range(old.vocab_size)))
    assert pieces.shared == sum(trained.id_to_bytes(id_) in known for id_ in range(len(trained)))


@pytest.mark.parametrize(("part", "stage"), [("embeddings", 1), ("embeddings", 3), ("all", 2)])
def test_only_what_is_trained_changes(part, stage, qwen, tokens, trained, tmp_path):
    output, progress = str(tmp_path / "out"), Notes()
    loop = LOOP | {"steps": 40, "validate_every": 40, "checkpoint_every": 40, "validation_sequences": 40}
    config = AdaptConfig(**loop, train=part, zero_stage=stage, activation_checkpointing=stage == 3)
    adapt(qwen, tokens, config, output, progress=progress)
    assert progress.notes[0].startswith("overlap: ")
    before, after = weights_of(qwen), weights_of(output)
    changed = {name for name in after if not after[name].equal(before[name])}
    assert changed == (set(before) if part == "all" else {TABLE, HEAD} & set(before))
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


@pytest.fixture(params=[chats.like_qwen_3, chats.like_llama_3])
def chat_model(request, bpe_folder, tmp_path):
    own = transformers.AutoTokenizer.from_pretrained(folder := request.param(bpe_folder, tmp_path))
    ids = {f"{role}_token_id": getattr(own, f"{role}_token_id") for role in ("bos", "pad")}
    ends = own.convert_tokens_to_ids([own.eos_token, "<|endoftext|>"])
    return save_tiny("llama", folder, tmp_path / "model", eos_token_id=ends, **ids)


def test_everything_that_is_not_vocabulary_is_kept(chat_model, tokens, tmp_path):
    adapt(chat_model, tokens, AdaptConfig(**LOOP), output := str(tmp_path / "out"))
    old, new = map(transformers.AutoTokenizer.from_pretrained, (chat_model, output))
    before, after = map(transformers.AutoModelForCausalLM.from_pretrained, (chat_model, output))

    def facts(tokenizer, model):
        def names(ids):
            return None if ids is None else tokenizer.convert_ids_to_tokens(ids)

        ids = tokenizer.apply_chat_template(chats.WITH_TOOLS, [chats.TOOL])["input_ids"]
        configs = model.config, model.generation_config
        return (
            [names(getattr(each, f"{role}_token_id")) for each in configs for role in ("bos", "eos", "pad")],
            (tokenizer.bos_token, tokenizer.eos_token, tokenizer.pad_token, tokenizer.chat_template),
            names(
                [id_ for id_ in ids + tokenizer("a")["input_ids"] if id_ in tokenizer.added_tokens_decoder]
            ),
            tokenizer.decode(ids, skip_special_tokens=True),
        )

    assert facts(new, after) == facts(old, before)
    assert len(new) == after.config.vocab_size and load_tokenizer(output).can_stream
    for name in (
        TABLE,
        HEAD,
    ):  # No text has the token that ends an answer, and training must not push it away.
        assert after.state_dict()[name][new.eos_token_id].equal(before.state_dict()[name][old.eos_token_id])


@pytest.mark.parametrize("bos", [None, "<start>"])
def test_documents_are_framed_as_the_model_knows_them(chat_model, bos, corpus_files, tmp_path, monkeypatch):
    config = TrainConfig(vocab_size=400, bos_token=bos, eos_token="<end>")
    train(corpus_files[0], config, output=tmp_path / "new", workers=1)
    tokenize(str(tmp_path / "new"), iter(["1", "2"] * 99), str(tmp_path / "tokens"), valid=iter(["3"] * 99))
    monkeypatch.setattr(adaptation, "drive", lambda job, *_: job)
    job = adapt(chat_model, str(tmp_path / "tokens"), AdaptConfig(**LOOP), str(tmp_path / "out"))
    for name, data in job.tokenizer_files.items():
        (tmp_path / "new" / name).write_bytes(data)
    old, new = map(transformers.AutoTokenizer.from_pretrained, (chat_model, tmp_path / "new"))
    between = old.eos_token + old.decode(old("")["input_ids"])
    inputs, targets = job.train[1]
    assert f"{between}1{between}2{between}1" in new.decode(targets) and "<end>" not in new.decode(targets)
    assert inputs[1:].tolist() == targets[:-1].tolist() and len(inputs) <= LOOP["sequence_length"]


def test_the_original_stands_beside_the_result(qwen, trained_folder, tmp_path, capsys):
    """One row of the stream holds all of the validation text."""
    text = "It is the value of the expression"
    stream = tokenize(
        str(trained_folder), iter(["A name. " * 99]), str(tmp_path / "tokens"), valid=iter([text])
    )
    keys = LOOP | {"steps": 1, "sequence_length": stream.total("valid") - 1}
    flags = [word for key, value in keys.items() for word in ("--set", f"{key}={value}")]
    assert main(["adapt", qwen, str(tmp_path / "tokens"), "--output", str(tmp_path / "out"), *flags]) == 0
    ids = torch.tensor([[load_tokenizer(qwen).eos_id, *load_tokenizer(qwen).encode(text)]])
    nats = StoredModel(qwen).build()(ids, labels=ids).loss.item() * (ids.shape[1] - 1)
    [found] = figures(tmp_path / "out", "original_bits_per_byte")
    assert found == pytest.approx(nats / math.log(2) / len(text), rel=1e-4)
    assert f"{found:.4f} on the same text, so the new model is" in capsys.readouterr().out
    assert f"original model | {found:.4f} |" in (tmp_path / "out/README.md").read_text()


def test_a_run_that_began_without_the_control_tokens_resumes(chat_model, tokens, trained, tmp_path):
    """Such a run recorded no number of ids."""
    with pytest.raises(KeyboardInterrupt):
        adapt(
            chat_model, tokens, AdaptConfig(**LOOP), str(tmp_path / "out"), progress=Notes(stop_at="step 0/")
        )
    run = json.loads((tmp_path / "out/run.json").read_text())
    del run["ids"]
    (tmp_path / "out/run.json").write_text(json.dumps(run))
    adapt(chat_model, tokens, AdaptConfig(**LOOP), str(tmp_path / "out"))
    assert len(weights_of(tmp_path / "out")[TABLE]) == len(trained)
