"""What the commands that measure share: the files that they write, and their tables."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from thundertok.errors import ThunderTokError

if TYPE_CHECKING:
    from thundertok.analysis.tables import Table
    from thundertok.storage import Folder


def check_output(flag: str, file: str) -> "tuple[Folder, str]":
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
