"""Reading the folder that is exported."""

from thundertok.errors import ThunderTokError
from thundertok.storage import Folder
from thundertok.tokenizer.files import Contents, ForeignTokenizerError, read_folder

MODEL_CONFIG, GENERATION_CONFIG = "config.json", "generation_config.json"


def read_tokenizer(folder: Folder, way_out: str) -> Contents:
    """`way_out` is the advice for a tokenizer of another kind."""
    try:
        return read_folder(folder.url)
    except ForeignTokenizerError as error:
        raise ThunderTokError(f"{str(error).rpartition('. ')[0]}. {way_out}") from None
