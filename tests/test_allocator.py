import platform
import subprocess
import sys

import pytest

from thundertok import TrainConfig
from thundertok.training.workers.memory import plan_memory

# Prints how many of 100 freed megabytes the process still holds.
PROGRAM = """
import sys
import numpy as np, psutil
from thundertok.utils import allocator
if sys.argv[1] == "ours":
    allocator.return_large_blocks_at_once()
for slack in sys.argv[2:]:
    allocator.allow_slack(int(slack) << 20)
allocator.return_free_memory()
before = psutil.Process().memory_info().rss
blocks = [np.ones(10 << 20, np.uint8) for _ in range(10)]
del blocks
allocator.return_free_memory()
print(psutil.Process().memory_info().rss - before >> 20)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc's allocator is tuned")
@pytest.mark.parametrize(
    ("process", "slacks", "is_kept"),
    [("ours", [200], True), ("ours", [50], False), ("ours", [200, 0], False), ("a user's", [200], False)],
)
def test_freed_memory_is_kept_only_within_the_slack_of_a_process_of_ours(process, slacks, is_kept):
    held = int(subprocess.check_output([sys.executable, "-c", PROGRAM, process, *map(str, slacks)]))
    assert held > 90 if is_kept else held < 10


def test_slack_comes_out_of_a_roomy_budget_and_a_tight_one_has_none():
    tight, roomy = (plan_memory(size * 10**8, 2, TrainConfig(), process_each=True) for size in (24, 160))
    assert tight.slack == 0 < roomy.slack
    assert roomy.resident_bytes + roomy.slack < roomy.spare_bytes - (tight.spare_bytes - tight.resident_bytes)
