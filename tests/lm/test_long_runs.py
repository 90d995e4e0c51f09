"""What a run of weeks meets: outages, bad steps, lost workers, and a wish to see the model on the way."""

import gc
import math
import re
import threading
from pathlib import Path

import pytest
import ray.train
import torch

from tests.lm.helpers import Notes, assert_same_run, figures, tiny, weights_of
from tests.s3 import proxy, s3  # noqa: F401
from tests.tools import without_pauses
from thundertok.distributed.process_group import Saved, keep_trying
from thundertok.errors import ThunderTokError
from thundertok.lm.commands.pretraining import pretrain
from thundertok.lm.models import StoredModel
from thundertok.lm.training import journal, loss
from thundertok.lm.training.engine import Engine
from thundertok.storage import Folder, retrying
from thundertok.storage.retrying import Unreachable


def upload(folder, url):
    for file in Path(folder).rglob("*"):
        if file.is_file():
            Folder(url).write(file.relative_to(folder).as_posix(), file.read_bytes())
    return url


def test_a_storage_outage_that_outlasts_every_attempt_leaves_the_losses_unchanged(
    tokens, pretrained, s3, proxy, monkeypatch
):
    class Outage(Notes):
        def note(self, message):
            if message.startswith("step 4/"):
                proxy.refused[""] = 500

    def end_outage(notice, seconds):
        if re.match(r"cannot read .* in 2 attempts.* Still trying", notice):
            outlasted.append(notice)
            proxy.refused.clear()

    outlasted = []
    without_pauses(monkeypatch, attempts=2)
    monkeypatch.setattr(retrying.waits, "tell", end_outage)
    pretrain(upload(tokens, f"{s3}/tokens"), tiny(), f"{s3}/out", progress=Outage())
    assert outlasted
    assert figures(f"{s3}/out") == figures(pretrained)


def test_metrics_that_cannot_be_written_hold_no_step_up(tokens, pretrained, tmp_path, monkeypatch):
    write, failures = Folder.write, []

    def flaky(folder, name, data):
        if name == journal.METRICS and threading.current_thread() is not threading.main_thread():
            failures.append(name)
            raise Unreachable("cannot write")
        write(folder, name, data)

    monkeypatch.setattr(journal, "_FLUSH_SECONDS", 0)
    monkeypatch.setattr(Folder, "write", flaky)
    pretrain(tokens, tiny(), str(tmp_path))
    assert failures
    assert figures(tmp_path) == figures(pretrained)


@pytest.mark.parametrize("failure", [Unreachable("cannot read."), ray.train.WorkerGroupError("lost", {})])
@pytest.mark.parametrize(("saves", "attempts"), [({2, 4}, 6), ((), 3)])
def test_the_count_of_restarts_begins_anew_at_a_checkpoint(failure, saves, attempts):
    made, notes = [], []

    def attempt(tell):
        if len(made) in saves:
            tell(Saved())
        made.append(None)
        raise failure

    with pytest.raises(ThunderTokError):
        keep_trying(attempt, 2, notes.append)
    assert len(made) == attempts + bool(saves)
    assert len(notes) == len(made) - 1


def spoil(monkeypatch, steps):
    """Make the gradient of these steps infinite. Gives the weights of the head before each step."""
    before, step, plain = {}, Engine.step, loss.chunked_loss
    rates = {tiny().learning_rate_at(number, 8): number for number in range(1, 9)}

    def spoiled(engine, batches, targets, rate):
        before[rates.get(rate)] = engine.gather("lm_head.weight", None)
        factor = math.inf if rates.get(rate) in steps else 1
        with monkeypatch.context() as patch:
            patch.setattr(loss, "chunked_loss", lambda *arguments: plain(*arguments) * factor)
            return step(engine, batches, targets, rate)

    monkeypatch.setattr(Engine, "step", spoiled)
    return before


@pytest.mark.parametrize(("stage", "precision"), [(1, "fp32"), (1, "bf16"), (2, "bf16"), (3, "bf16")])
def test_a_lone_bad_step_is_skipped_and_logged(tokens, tmp_path, monkeypatch, stage, precision):
    before, progress = spoil(monkeypatch, {2, 5}), Notes()
    config = tiny(zero_stage=stage, precision=precision)
    pretrain(tokens, config, f"{tmp_path}/whole", progress=progress)
    assert torch.equal(before[2], before[3]) and not torch.equal(before[3], before[4])
    assert [note[:8] for note in progress.notes if "skipped" in note] == ["step 2/8", "step 5/8"]
    assert figures(tmp_path / "whole", "skipped_steps") == [1, 1, 1, 2, 2, 2, 2]
    if precision == "fp32":
        with pytest.raises(KeyboardInterrupt):
            pretrain(tokens, config, f"{tmp_path}/broken", progress=Notes("step 4/"))
        pretrain(tokens, config, f"{tmp_path}/broken")
        assert figures(tmp_path / "broken") == figures(tmp_path / "whole")


def test_bad_steps_in_a_row_stop_the_run_until_more_are_allowed(tokens, tmp_path, monkeypatch):
    spoil(monkeypatch, {4, 5})
    with pytest.raises(ThunderTokError, match=r"not finite at step 5.* max_skipped_steps"):
        pretrain(tokens, tiny(), str(tmp_path))
    assert pretrain(tokens, tiny(max_skipped_steps=2), str(tmp_path)).metrics[-1]["skipped_steps"] == 2


def test_a_checkpoint_on_the_way_becomes_a_model(tokens, pretrained, tmp_path):
    pretrain(tokens, tiny(snapshots=[4]), str(tmp_path))
    assert_same_run(tmp_path, pretrained)
    pretrain(tokens, tiny(snapshots=[4, 6, 8]), str(tmp_path))  # From the checkpoints that are kept.
    models = [weights_of(tmp_path / f"snapshots/step-0000000{step}") for step in (4, 6, 8)]
    torch.testing.assert_close(models[2], weights_of(tmp_path), rtol=0, atol=0)
    assert len({model["lm_head.weight"].sum().item() for model in models}) == 3
    assert StoredModel(f"{tmp_path}/snapshots/step-00000004").training()["sequence_length"] == 24
    for step, cause in ((3, "past and has no checkpoint"), (9, "the run has 8")):
        with pytest.raises(ThunderTokError, match=cause):
            pretrain(tokens, tiny(snapshots=[step]), str(tmp_path))


def test_a_remote_model_is_fetched_once_for_all_that_use_it(pretrained, s3, proxy):
    url = upload(pretrained, f"{s3}/model")
    first, second = StoredModel(url), StoredModel(url)
    assert torch.equal(first.build().lm_head.weight, second.build().lm_head.weight)
    assert sum(each.startswith("GET") and each.endswith("model.safetensors") for each in proxy.requests) == 1
    copy = first._copy.path
    del first
    gc.collect()
    assert copy.exists()
    del second
    gc.collect()
    assert not copy.exists()


@pytest.mark.parametrize(("window_bytes", "allowed"), [(None, True), (24, False)])
def test_cudnn_attends_only_to_rows_of_one_length(tokens, tmp_path, monkeypatch, window_bytes, allowed):
    seen, attend = set(), torch.nn.functional.scaled_dot_product_attention

    def watched(*arguments, **keywords):
        seen.add(torch.backends.cuda.cudnn_sdp_enabled())
        return attend(*arguments, **keywords)

    monkeypatch.setattr(torch.nn.functional, "scaled_dot_product_attention", watched)
    pretrain(tokens, tiny(steps=1, window_bytes=window_bytes), str(tmp_path))
    assert seen == {allowed}


def test_compiled_layers_give_the_same_run(tokens, pretrained, tmp_path, monkeypatch):
    graphs, compile_ = [], torch.compile

    def backend(graph, _):  # The default one would take minutes to generate the same arithmetic as C++.
        graphs.append(graph)
        return graph.forward

    monkeypatch.setattr(torch, "compile", lambda function, **_: compile_(function, backend=backend))
    pretrain(tokens, tiny(compile=True), str(tmp_path))
    assert graphs
    assert_same_run(tmp_path, pretrained)


def test_zero_3_leaves_torch_as_it_found_it(tokens, tmp_path):
    pretrain(tokens, tiny(zero_stage=3, steps=1), str(tmp_path))
    assert torch.nn.functional.linear is torch._C._nn.linear
