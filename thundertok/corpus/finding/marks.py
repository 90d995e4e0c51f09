"""What a run remembers of a file, so that it notices a change and nothing else."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace

from thundertok.corpus.finding.waiting import Counter, in_threads
from thundertok.storage import web
from thundertok.storage.file import File
from thundertok.storage.streams import open_bytes


def with_marks(files: Sequence[File]) -> list[File]:
    """Each with its true size, and a version that follows its content.

    A local file's time says too little and too much, so it is hashed, as is a file without a version.
    """
    counter, unasked = Counter("checked", len(files)), [file.url for file in files if file.guessed_size]
    asked = {file.url: file for file in web.probe(unasked)} if unasked else {}

    def marked(file: File) -> File:
        if (file := asked.get(file.url, file)).is_local or not file.version:
            with open_bytes(file) as stream:
                file = replace(
                    file, version=f"sha256 {hashlib.file_digest(stream, 'sha256').hexdigest()[:32]}"
                )
        counter.add()
        return file

    is_small = all(file.is_local and (file.size or 0) < 1 << 20 for file in files)  # Threads would only wait.
    return list(map(marked, files)) if is_small else in_threads(marked, files)
