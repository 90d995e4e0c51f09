"""The driver's part in turning documents into shards. `intake.py` has the workers' part."""

import heapq
from bisect import bisect_left, bisect_right
from collections.abc import Sequence

from thundertok.corpus import Piece, Sample, Selection
from thundertok.corpus.reading.packing import in_runs
from thundertok.errors import ThunderTokError
from thundertok.training.checkpoints import ShardFile, WorkFolder
from thundertok.training.workers.intake import Division, Reading
from thundertok.training.workers.team import Team
from thundertok.training.workers.worker import Worker

_RUNS_A_SHARE = 16


def draw_sample(team: Team, pieces: Sequence[Piece], sample: Sample) -> Selection:
    return team.total(Worker.survey, sample, each=deal(pieces, team.size)).selection()


def load_chunks(team: Team, work: WorkFolder, files: Sequence[ShardFile], division: Division) -> None:
    """Fill the inboxes from the work folder."""
    files = sorted(files)
    starts, ends = [file.start for file in files], [file.end for file in files]
    shares = [
        files[bisect_right(ends, division.first_hash(w)) : bisect_left(starts, division.first_hash(w + 1))]
        for w in range(team.size)
    ]
    team.everyone(Worker.load_chunks, work, division, each=shares, shows_progress=True)


def read_corpus(team: Team, pieces: Sequence[Piece], selection: Selection, division: Division) -> Reading:
    """Fill the inboxes from the corpus."""
    size, shares = sum(piece.size for piece in pieces), deal(pieces, team.size)
    reading = team.total(Worker.read, selection, division, size, each=shares, shows_progress=True)
    read, chosen = reading.tally, reading.chosen
    if not chosen.bytes:
        cause = (
            f"all {read.skipped:,} records were skipped ({read.reasons[0]})"
            if read.skipped
            else "it is empty"
        )
        cause = "the weights leave no document" if read.documents else cause
        raise ThunderTokError(
            f"the corpus gives no text: {cause}. Check the files, --text-field and --weight."
        )
    return reading


def deal(pieces: Sequence[Piece], hands: int) -> list[list[Piece]]:
    """Shares of about equal size: each run of pieces, largest first, goes to whoever has least."""
    runs = in_runs(pieces, sum(piece.size for piece in pieces) // (_RUNS_A_SHARE * hands))
    sizes = [sum(piece.size + 1 for piece in run) for run in runs]
    loads = [(0, hand) for hand in range(hands)]
    numbers: list[list[int]] = [[] for _ in range(hands)]
    for number in sorted(range(len(runs)), key=lambda number: -sizes[number]):
        load, hand = loads[0]
        numbers[hand].append(number)
        heapq.heapreplace(loads, (load + sizes[number], hand))
    return [[piece for number in sorted(share) for piece in runs[number]] for share in numbers]
