"""A few rows of benchmarks/agreement.py."""

from pathlib import Path

import pytest
from huggingface_hub import try_to_load_from_cache
from lm_eval.models.huggingface import HFLM

from benchmarks.agreement import TASKS, agreement

HUB_MODEL = "distilbert/distilgpt2"


@pytest.fixture(scope="module")
def stock(model):
    return HFLM(model, device="cpu", dtype="float32")


@pytest.mark.parametrize("name", TASKS)
def test_rows_equal_those_of_stock_lm_eval(stock, model, data_dir, name):
    found = agreement(stock, model, name, Path(data_dir), limit=1 + (name != "hellaswag"), max_tokens=4)
    assert found.differing == 0
    assert found.seam < found.rows


def test_a_row_that_differs_is_found(stock, model, data_dir, monkeypatch):
    monkeypatch.setattr(stock, "_max_length", 12)
    assert agreement(stock, model, "piqa", Path(data_dir), limit=2, max_tokens=4).differing == 2


def test_distilgpt2_equals_stock_lm_eval(data_dir):
    weights = try_to_load_from_cache(HUB_MODEL, "model.safetensors")
    if not isinstance(weights, str):
        pytest.skip(f"{HUB_MODEL} is not in the Hub's cache")
    folder = str(Path(weights).parent)
    found = agreement(HFLM(folder, device="cpu"), folder, "piqa", Path(data_dir), limit=2, max_tokens=4)
    assert found[:3] == (2, 0, 0)
