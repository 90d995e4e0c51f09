import pytest
import torch
import transformers

from tests.lm.helpers import LOOP, Notes, assert_same_run, figures, tiny, weights_of
from thundertok.baselines.loader import load_tokenizer
from thundertok.cli.main import main
from thundertok.errors import ThunderTokError
from thundertok.lm.commands.adaptation import adapt
from thundertok.lm.commands.pretraining import pretrain
from thundertok.lm.commands.tokenizing import tokenize
from thundertok.lm.config import AdaptConfig
from thundertok.lm.models import NewLlama, outline_of
from thundertok.lm.training import composed
from thundertok.lm.training.checkpoints import WEIGHTS, CheckpointFolder
from thundertok.lm.training.composed import Composed, fold
from thundertok.storage import Folder

IDS = torch.arange(250, 274)[None]


def composed_llama(tokenizer, **changes):
    return Composed.of(
        NewLlama(tiny(**changes), tokenizer.vocab_size, tokenizer.eos_id), tokenizer, True
    ).build()


@pytest.mark.parametrize(
    ("token", "first", "last"),
    [
        (" of the", " of", " the"),
        (" village", " village", " village"),
        (", and", ",", " and"),
        ("    return self.", "    ", "."),
        (" 에 대한", " 에", " 대한"),
        (" के लिए", " के", " लिए"),
        ("的，", "的", "，"),
        ("\udce1", "\udce1", "\udce1"),
    ],
)
def test_a_token_is_cut_into_words(token, first, last):
    assert (composed.first_word(token), composed.last_word(token)) == (first, last)


def test_a_phrase_shares_a_part_with_each_of_its_words(trained):
    ids = composed.part_ids(trained, [composed.first_word, composed.last_word])
    [of], [the], [of_the] = map(trained.encode, (" of", " the", " of the"))
    assert ids[of_the].tolist() == [ids[of, 0], ids[the, 1]]
    assert ids[of_the].all()
    assert not ids[trained.eos_id].any()


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("kind", ["ours", "bpe"])
def test_the_folded_model_has_the_logits_of_the_composed_one(trained, bpe_folder, kind, tied):
    tokenizer = trained if kind == "ours" else load_tokenizer(bpe_folder)
    model = composed_llama(tokenizer, tie_embeddings=tied)
    with torch.no_grad():
        at_the_start = model(IDS).logits
        for table in (model.get_input_embeddings(), model.lm_head):
            table.parts[1:].normal_()
        logits = model(IDS).logits
        assert not torch.allclose(logits, at_the_start, atol=0.1)
        assert torch.equal(fold(model)(IDS).logits, logits)
    plain = NewLlama(tiny(tie_embeddings=tied), tokenizer.vocab_size, tokenizer.eos_id).build()
    assert torch.equal(plain(IDS).logits, at_the_start)
    assert dict(model.named_parameters()).keys() == dict(plain.named_parameters()).keys()


@pytest.mark.parametrize(("tied", "stages"), [(False, (2, 3)), (True, (3, 1))])
def test_it_resumes_at_any_stage_and_is_saved_as_a_plain_llama(tokens, trained, tmp_path, tied, stages):
    settings, whole = {"composed_embeddings": True, "tie_embeddings": tied}, str(tmp_path / "whole")
    pretrain(tokens, tiny(**settings), whole)
    with pytest.raises(KeyboardInterrupt):
        pretrain(tokens, tiny(zero_stage=stages[0], **settings), f"{tmp_path}/b", progress=Notes("step 5/"))
    pretrain(tokens, tiny(zero_stage=stages[1], **settings), f"{tmp_path}/b")
    assert_same_run(tmp_path / "b", whole)

    model, weights = composed_llama(trained, tie_embeddings=tied), CheckpointFolder(Folder(whole)).latest()
    with torch.no_grad():
        for name, value in weights.tensors(WEIGHTS):
            model.get_parameter(name).copy_(value)
    assert model.lm_head.parts.any() and not model.lm_head.parts[0].any()
    saved, problems = transformers.LlamaForCausalLM.from_pretrained(whole, output_loading_info=True)
    assert not any(problems.values())
    assert torch.equal(saved(IDS).logits, model(IDS).logits)


def test_a_dry_run_counts_the_shared_vectors(tokens, trained, tmp_path, capsys):
    config = tmp_path / "tiny.yaml"
    config.write_text(tiny(composed_embeddings=True).model_dump_json(exclude_defaults=True))
    assert main(["pretrain", str(tokens), "--config", str(config), "--dry-run"]) == 0
    assert f"{composed_llama(trained).num_parameters():,} with 2,000 ids" in capsys.readouterr().out


def test_an_adaptation_composes_too(pretrained, bpe_folder, corpus_files, tmp_path):
    tokenize(bpe_folder, corpus_files[0], f"{tmp_path}/tokens", valid=corpus_files[2])
    for name in ("plain", "composed"):
        config = AdaptConfig(**LOOP | {"steps": 2, "composed_embeddings": name == "composed"})
        adapt(pretrained, f"{tmp_path}/tokens", config, f"{tmp_path}/{name}")
    plain, ours = (figures(tmp_path / name, "valid_loss") for name in ("plain", "composed"))
    assert ours[0] == pytest.approx(plain[0])
    assert ours[-1] != pytest.approx(plain[-1])
    shapes = [{k: v.shape for k, v in weights_of(tmp_path / name).items()} for name in ("plain", "composed")]
    assert shapes[0] == shapes[1]


def test_embeddings_that_are_scaled_are_refused(trained):
    class Gemma:
        def outline(self):
            return outline_of(transformers.AutoConfig.for_model("gemma3_text", num_hidden_layers=1))

    with pytest.raises(ThunderTokError, match="composed_embeddings=false"):
        Composed.of(Gemma(), trained, True)
