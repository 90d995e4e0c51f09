"""What the commands that measure share: the files that they write, and their tables."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from thundertok.errors import ThunderTokError

if TYPE_CHECKING:
    from thundertok.analysis.tables import Table
    from thundertok.outputs import Inputs
    from thundertok.storage import Folder


def output_files(files: Mapping[str, str | None], inputs: "Inputs") -> "dict[str, tuple[Folder, str]]":
    """The folder and the name for each flag that was given, checked before any work."""
    from thundertok.outputs import check_outputs

    outputs = {flag: _writable(flag, file) for flag, file in files.items() if file is not None}
    check_outputs([(flag, folder / name) for flag, (folder, name) in outputs.items()], inputs)
    for folder, _ in outputs.values():
        folder.remove_drafts(is_ours=False)
    return outputs


def _writable(flag: str, file: str) -> "tuple[Folder, str]":
    from thundertok.storage import Folder, redact

    parent, name = os.path.split(file)
    folder = Folder(parent or ".")
    if not name or (folder.is_local and Path(folder.url, name).is_dir()):
        raise ThunderTokError(f"{flag} {redact(file)}: that is a folder. Name a file.")
    folder.check_writable()
    return folder, name


def print_table(table: "Table") -> None:
    """Every string goes in as Text, which is never read as markup, and no figure is cut to fit."""
    import rich.box
    import rich.console
    import rich.table
    from rich.text import Text

    grid = rich.table.Table(box=rich.box.HORIZONTALS, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, header in enumerate(table.headers):
        grid.add_column(Text(header), justify="left" if index < table.labels else "right")
    for section in table.sections:
        for row in section:
            grid.add_row(*(Text.assemble(text, (f" {aside}" if aside else "", "dim")) for text, aside in row))
        grid.add_section()
    console = rich.console.Console(width=10_000)
    console.print(Text(table.title, "bold"), grid, *map(Text, table.notes), "", sep="\n")
