import os

from tests.corpus.helpers import read, save
from tests.experiment.stored import command
from thundertok.cli.experiment import load_config
from thundertok.cli.main import parse
from thundertok.corpus import ReadOptions
from thundertok.experiment.plan import Plan
from thundertok.storage import Folder


def plan_of(folder, **settings):
    return Plan(load_config(parse(command(folder, **settings))), Folder(folder / "out"), ReadOptions())


def test_steps_depend_on_the_content_of_a_file_and_not_on_its_time(tmp_path):
    def signatures(text, time):
        os.utime(path := save(tmp_path / "a.txt", text), (time, time))
        return [step.signature() for step in plan_of(tmp_path, corpus=str(path)).steps]

    assert signatures("one", 2) == signatures("one", 1) != signatures("two", 1)


def test_a_checkout_is_read_as_the_other_commands_read_it(tmp_path):
    for name, content in {"a.py": "a", "b.py": "b", "c.png": bytes(99), "setup.cfg": "x\n\ny"}.items():
        save(tmp_path / "tree" / name, content)
    assert read(plan_of(tmp_path, valid=str(tmp_path / "tree")).valid) == ["a", "b", "x\n\ny"]
