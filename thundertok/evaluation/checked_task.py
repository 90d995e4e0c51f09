"""An lm-eval task whose rows are checked as they are read, so that a bad one is named by its place."""

from lm_eval.api.task import ConfigurableTask

from thundertok.corpus.reading.fields import BadRecord
from thundertok.errors import ThunderTokError
from thundertok.evaluation.rows import Row, read_folder, read_hub
from thundertok.evaluation.schemas import check_fields
from thundertok.storage import Folder


class CheckedTask(ConfigurableTask):
    _folder: Folder | None

    def _gold(self, row: Row) -> int:
        """The number of the right choice. Where the choices are contexts, lm-eval has it as the text."""
        text, choices = self.doc_to_text(row), self.doc_to_choice(row)
        gold = text if isinstance(text, int) else self.doc_to_target(row)
        gold = choices.index(gold) if isinstance(gold, str) else gold
        if len(choices) < 2 or gold not in range(len(choices)):
            raise BadRecord(f"the answer is number {gold} of {len(choices)} choice(s). Mend it")
        if not all(isinstance(choice, str) for choice in choices):
            raise BadRecord("a choice is no text. Mend it")
        return gold

    def _read(self, split: str) -> list[Row]:
        """lm-eval would score a row with an impossible answer as wrong, and print a null as "None"."""
        if self._folder is None:
            source = read_hub(self.config.dataset_path, self.config.dataset_name, split)
        else:
            source = read_folder(self._folder, split)
        rows: list[Row] = []
        metadata = self.config.metadata
        for place, row in source:
            try:
                check_fields(row, metadata["schema"])
                if prepare := metadata.get("prepare"):
                    row = row | prepare(row)
                self.features = list(row)
                if self.config.doc_to_choice:
                    self._gold(row)
                    if not rows and not all(self.doc_to_choice(row)):  # lm-eval cannot start from such a row.
                        raise BadRecord("a choice is empty. Mend it")
                if check := metadata.get("check"):
                    check(row)
            except (BadRecord, ThunderTokError) as problem:
                raise ThunderTokError(f"{place}: {str(problem).rstrip('.')}.") from None
            except (LookupError, ValueError, TypeError, SyntaxError) as error:
                raise ThunderTokError(
                    f"{place}: its question or answer cannot be made out ({type(error).__name__}: "
                    f"{str(error)[:100]}). Mend it."
                ) from None
            rows.append(row)
        return rows
