"""Our results against those of stock lm-eval, row by row, on the tasks that both have.

Stock is its HFLM with its own task files, pointed at the same rows and given the same shots. CommonsenseQA
and CLIcK are left out, as stock asks for letters. Stock takes the probability of a context to be that of its
tokens, so the difference to that of its text is added back before log-likelihoods are compared. The exit
status is 1 if a row differs in which no token spans the seam.
"""

import math
import sys
from pathlib import Path
from typing import Any, NamedTuple

import datasets
import lm_eval.tasks
from lm_eval.api.task import ConfigurableTask
from lm_eval.defaults import DEFAULT_OTHER_SEED
from lm_eval.evaluator import evaluate as evaluate_stock
from lm_eval.models.huggingface import HFLM
from lm_eval.tasks._yaml_loader import load_yaml

from thundertok.evaluation.driver import evaluate
from thundertok.evaluation.model import EvaluatedModel
from thundertok.evaluation.rows import read_folder
from thundertok.storage import Folder

# Stock's file, and about what a row costs beside one of PIQA.
TASKS = {
    "arc_challenge": ("arc/arc_challenge.yaml", 30),
    "hellaswag": ("hellaswag/hellaswag.yaml", 2),
    "winogrande": ("winogrande/default.yaml", 2),
    "piqa": ("piqa/piqa.yaml", 1),
    "race_high": ("race/race.yaml", 15),
    "ifeval": ("ifeval/ifeval.yaml", 6),
    "gsm8k": ("gsm8k/gsm8k.yaml", 15),
    "kobest_hellaswag": ("kobest/kobest_hellaswag.yaml", 20),
    "kobest_copa": ("kobest/kobest_copa.yaml", 2),
}
MODEL, PIQA_ROWS, RESPONSE_TOKENS = "distilbert/distilgpt2", 60, 32
TOLERANCE = 1e-3  # In nats. Batches of another shape round otherwise.
CUT_TOLERANCE = 0.05  # What is added back for a prompt that was cut comes from a little more of it.


class Agreement(NamedTuple):
    """Of the `rows`, the seam rule changed `seam`, and `differing` others have another result."""

    rows: int
    seam: int
    differing: int
    right: int
    stock_right: int
    largest_gap: float


def stock_samples(model: HFLM, name: str, data: Path, ours: dict[str, Any], limit: int) -> list[dict]:
    config = load_yaml(Path(lm_eval.tasks.__file__).parent / TASKS[name][0])
    splits = {
        file.stem: datasets.Dataset.from_list([row for _, row in read_folder(Folder(file.parent), file.stem)])
        for file in (data / name).glob("*.jsonl")
    }
    # Stock opens the training split even for no shots.
    splits.setdefault("train", splits[config.get("test_split") or config["validation_split"]])
    config |= {"task": name, "num_fewshot": ours["num_fewshot"], "custom_dataset": lambda **_: splits}
    if "generation_kwargs" in ours:
        config["generation_kwargs"]["max_gen_toks"] = ours["generation_kwargs"]["max_gen_toks"]
    task = ConfigurableTask(config=config)
    task.set_fewshot_seed(DEFAULT_OTHER_SEED)
    return evaluate_stock(model, {"tasks": {name: task}}, limit=limit, bootstrap_iters=0)["samples"][name]


def agreement(
    stock: HFLM, model: str, name: str, data: Path, limit: int, max_tokens: int
) -> Agreement | None:
    """None without data. A row agrees if its prompts, responses or likelihoods, and metrics all do."""
    report = evaluate(
        model,
        [name],
        data_dir=str(data),
        limit=limit,
        max_tokens=max_tokens,
        chat=False,
        samples=True,
        device="cpu",
    )
    if report["missing"]:
        return None
    pairs = zip(
        report["samples"][name], stock_samples(stock, name, data, report["configs"][name], limit), strict=True
    )
    evaluated = EvaluatedModel(model, on_gpu=False)
    seam, differing, verdicts, gaps = set(), set(), {}, [0.0]
    for ours, theirs in pairs:  # GSM8K has a sample for each of two filters.
        metrics = [metric for metric in theirs["metrics"] if metric in ours]
        verdicts[ours["doc_id"]] = ours[metrics[0]], theirs[metrics[0]]
        if ours["changes"]["seam"]:
            seam.add(ours["doc_id"])
            continue
        tolerance = CUT_TOLERANCE if ours["changes"]["prompt_cut"] else TOLERANCE
        # The probability of a context cancels only among choices that share it, and only in plain accuracy.
        is_shared = len({asked[0] for asked in theirs["arguments"]}) == 1
        same = [ours[metric] == theirs[metric] for metric in metrics if is_shared and metric != "acc_norm"]
        for index, (asked, [wanted]) in enumerate(zip(theirs["arguments"], theirs["resps"], strict=True)):
            our_asked, [found] = ours["arguments"][index], ours["resps"][index]  # NPSQ's come after these.
            if isinstance(wanted, str):
                same += [our_asked[0] == asked[0], found == wanted]
            else:
                [nothing] = evaluated.likelihoods([(asked[0], "")])
                gaps.append(abs(found[0] - nothing.value[0] - wanted[0]))
                same += [tuple(our_asked) == asked, gaps[-1] < tolerance]
        if not all(same):
            differing.add(ours["doc_id"])
    right, stock_right = (int(sum(column)) for column in zip(*verdicts.values(), strict=True))
    return Agreement(len(verdicts), len(seam), len(differing), right, stock_right, max(gaps))


def main() -> int:
    from common import Bench, print_table

    bench, stock = Bench(__doc__, tuple(TASKS)), HFLM(MODEL, device="cpu", dtype="float32")
    data = bench.data / "benchmarks"
    table, differing = [], 0
    for name in bench.parts:
        limit = math.ceil(PIQA_ROWS / TASKS[name][1])
        found = agreement(stock, MODEL, name, data, limit, RESPONSE_TOKENS)
        table.append([name, *found[:-1], f"{found.largest_gap:.1e}"] if found else [name, "no data"])
        differing += found.differing if found else 0
    header = ["Task", "Rows", "Seam rule", "Others that differ", "Right", "Right in stock", "Largest gap"]
    print_table(f"{MODEL} against stock lm-eval", header, table)
    if all(row[1] == "no data" for row in table):
        sys.exit(f"{data} has rows for none of the tasks. Pass --data.")
    return int(differing > 0)


if __name__ == "__main__":
    sys.exit(main())
