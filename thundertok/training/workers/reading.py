"""The driver's part in turning documents into shards. `intake.py` has the workers' part."""

import heapq
from collections import Counter
from collections.abc import Sequence
from functools import reduce
from operator import add

from thundertok.corpus import Piece, Sample, Selection, Tally
from thundertok.errors import ThunderTokError
from thundertok.training.workers.team import Team
from thundertok.training.workers.worker import Worker
from thundertok.utils.progress import Progress


def draw_sample(team: Team, pieces: Sequence[Piece], sample: Sample) -> Selection:
    shares = enumerate(_deal(pieces, team.size))
    surveys = [team.call(worker, Worker.survey, share, sample) for worker, share in shares]
    while len(surveys) > 1:  # Merged in pairs, so that the driver gets one.
        merged = [
            team.call(w, Worker.add_surveys, *surveys[w : w + 2]) for w in range(0, len(surveys) - 1, 2)
        ]
        surveys = merged + surveys[2 * len(merged) :]
    return team.gather(surveys)[0].selection()


def read_corpus(
    team: Team, pieces: Sequence[Piece], selection: Selection, bounds: Sequence[int], progress: Progress
) -> tuple[list[Tally], Counter[str]]:
    """Fill the open inboxes. Gives what was read, what of it the sample and the weights kept, and the bytes
    of each group that is to be balanced.

    It goes in waves, two under way at a time, so that nobody waits and little is in flight.
    """
    shares = enumerate(_deal(pieces, team.size))
    team.gather([team.call(w, Worker.start_reading, share, selection, bounds) for w, share in shares])
    size = max(sum(piece.size for piece in pieces), 1)
    wave, finished = team.exchange(Worker.send_chunks, Worker.receive_chunks), False
    while not finished:
        (notes, received), wave = wave, team.exchange(Worker.send_chunks, Worker.receive_chunks)
        readings = team.gather(notes)
        team.gather(received)
        progress.advance(sum(reading.estimate_done for reading in readings) / size)
        finished = all(reading.finished for reading in readings)
    team.gather(wave[1])

    read = reduce(add, (reading.tally for reading in readings))
    chosen = reduce(add, (reading.chosen for reading in readings))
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
    return [read, chosen], reduce(add, (reading.group_bytes for reading in readings))


def _deal(pieces: Sequence[Piece], hands: int) -> list[list[Piece]]:
    """Shares of about equal size: each piece, largest first, goes to whoever has least."""
    loads = [(0, hand) for hand in range(hands)]
    numbers: list[list[int]] = [[] for _ in range(hands)]
    for number in sorted(range(len(pieces)), key=lambda number: -pieces[number].size):
        load, hand = loads[0]
        numbers[hand].append(number)
        heapq.heapreplace(loads, (load + pieces[number].size + 1, hand))
    return [[pieces[number] for number in sorted(share)] for share in numbers]
