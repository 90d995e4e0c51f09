"""The paper's sixteen benchmarks, and the names that stand for several. Needs neither torch nor lm-eval."""

from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches

from thundertok.errors import ThunderTokError


@dataclass(frozen=True)
class Benchmark:
    """`metrics` are the paper's, as keys into the task's results. `version` rises when scores change."""

    title: str
    language: str
    metrics: tuple[str, ...]
    shots: int = 0
    generates: bool = False
    version: float = 1.0


_ACC = ("acc,none",)
_NPSQ = ("acc_npsq,none",)
_FOLLOWED = ("prompt_level_loose_acc,none", "prompt_level_strict_acc,none")
_EXACT = ("exact_match,flexible-extract",)

BENCHMARKS: dict[str, Benchmark] = {
    "arc_challenge": Benchmark("ARC-Challenge", "en", _NPSQ, shots=25, version=2.0),
    "hellaswag": Benchmark("HellaSwag", "en", _NPSQ, version=2.0),
    "winogrande": Benchmark("WinoGrande", "en", _ACC, shots=5, version=2.0),
    "commonsense_qa": Benchmark("CommonsenseQA", "en", _ACC),
    "piqa": Benchmark("PIQA", "en", _NPSQ, version=2.0),
    "race_high": Benchmark("RACE", "en", _ACC),
    "ifeval": Benchmark("IFEval", "en", _FOLLOWED, generates=True),
    "gsm8k": Benchmark("GSM8K", "en", _EXACT, shots=5, generates=True),
    "snu_ko_arc_challenge": Benchmark("Ko-ARC", "ko", _NPSQ, shots=5, version=2.0),
    "kobest_hellaswag": Benchmark("KoBEST HellaSwag", "ko", _NPSQ, version=2.0),
    "snu_ko_winogrande": Benchmark("Ko-WinoGrande", "ko", _ACC, version=2.0),
    "click": Benchmark("CLIcK", "ko", _NPSQ, version=2.0),
    "kobest_copa": Benchmark("KoBEST COPA", "ko", _ACC),
    "snu_ko_lambada": Benchmark("Ko-LAMBADA", "ko", _ACC),
    "snu_ko_ifeval": Benchmark("Ko-IFEval", "ko", _FOLLOWED, generates=True, version=2.0),
    "snu_ko_gsm8k": Benchmark("Ko-GSM8K", "ko", _EXACT, shots=5, generates=True, version=2.0),
}

SUITES: dict[str, list[str]] = {
    f"{language}{ending}": [
        name for name, entry in BENCHMARKS.items() if entry.language == code and entry.generates in kinds
    ]
    for language, code in (("english", "en"), ("korean", "ko"))
    for ending, kinds in (("", (False, True)), ("-choice", (False,)), ("-generation", (True,)))
}

BITS_PER_BYTE = "bits_per_byte"
CANONICAL_BITS = "canonical_bits_per_byte"
INFERENCE_TIME = "inference_time"
# The tasks that read held-out text, with their versions. Timing comes last.
MEASURES = {BITS_PER_BYTE: 2.0, CANONICAL_BITS: 1.0, INFERENCE_TIME: 1.0}
BYTES_A_POSITION = 3  # Text of this size a token fits a model's context with most tokenizers.


def version_of(task: str) -> float:
    return BENCHMARKS[task].version if task in BENCHMARKS else MEASURES[task]


def expand(names: Iterable[str]) -> list[str]:
    """The tasks that `names` stand for, in order and each once."""
    known = [*BENCHMARKS, *MEASURES, *SUITES]
    tasks: list[str] = []
    for name in names:
        if name not in known:
            spelled = name.lower()
            holding = [other for other in known if spelled and spelled in other]
            [nearest] = get_close_matches(spelled, holding or known, n=1, cutoff=0)
            raise ThunderTokError(f"no task is named {name!r}. The nearest is {nearest}.")
        tasks += SUITES.get(name, [name])
    return list(dict.fromkeys(tasks))
