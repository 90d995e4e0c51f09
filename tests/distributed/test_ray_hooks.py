"""A Ray that has dropped what we use of it beyond its published interface."""

import os
import subprocess
import sys

import pytest

from tests.tools import output_of
from thundertok.distributed import ray_hooks

WITHOUT_HOOKS = """
from thundertok.distributed import ray_hooks

def missing(name):
    raise ImportError(name)

ray_hooks.import_module = missing

from thundertok.cli.main import main
raise SystemExit(main())
"""


@pytest.mark.parametrize("variable", ["RAY_TMPDIR", "TMPDIR"])
def test_the_address_file_is_found_where_ray_keeps_it(variable, monkeypatch, tmp_path):
    from ray._private.utils import read_ray_address

    for name in ("RAY_TMPDIR", "TMPDIR"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv(variable, str(tmp_path))
    with_hook = ray_hooks.address_file()
    monkeypatch.setattr(ray_hooks, "_hook", lambda module, name: None)
    assert ray_hooks.address_file() == with_hook
    assert with_hook.is_relative_to(tmp_path)
    with_hook.parent.mkdir()
    with_hook.write_text("head:1")
    assert read_ray_address() == "head:1"


def test_a_local_cluster_gives_the_same_bytes_without_the_hooks(corpus_files, trained_folder, tmp_path):
    # The keeper's hook is left alone. Without it, Ray asks cloud metadata addresses where it runs.
    flags = ["--vocab-size", "2000", "--output", tmp_path, "--ray", "local", "--workers", "1"]
    command = [sys.executable, "-c", WITHOUT_HOOKS, "train", *corpus_files, *flags]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert output_of(tmp_path) == output_of(trained_folder)


def test_without_its_hook_the_api_server_starts_as_ray_would_start_it(monkeypatch, tmp_path):
    from ray._private import services

    monkeypatch.setattr(services, "start_api_server", lambda: os.environ["HOME"])
    with ray_hooks.api_server_at_home(tmp_path):
        assert services.start_api_server() == str(tmp_path)
    monkeypatch.delattr(services, "start_api_server")
    with ray_hooks.api_server_at_home(tmp_path):
        assert not hasattr(services, "start_api_server")
