PYTHON ?= python3
BIN = .venv/bin
# A prefix for the test run, such as a wrapper that cuts off the network.
SANDBOX ?=
# Without a GPU: the CPU build from wherever pip is set to look, or else through uv, which knows where it is.
CPU_TORCH = $(BIN)/pip install --quiet torch==2.13.0+cpu 2> /dev/null \
	|| { $(BIN)/pip install --quiet uv && $(BIN)/uv pip install --python $(BIN)/python --torch-backend cpu torch==2.13.0; } \
	|| $(BIN)/pip install --quiet torch==2.13.0
# Each program gets a folder of its own, as Ollama crashes when it finds llama.cpp's libraries beside it.
FROM_CONDA_FORGE = ! command -v micromamba > /dev/null || micromamba create --quiet --yes \
	--prefix $(CURDIR)/.venv-peers/$(1) --override-channels --channel conda-forge '$(1)=$(2)=cpu*'

# The core, less the files that need Transformers, Ray or an S3 server.
QUICK_TESTS = tests/tokenizer tests/training tests/corpus tests/cli tests/test_docstrings.py \
	$(addprefix --ignore tests/,tokenizer/test_interchange.py training/test_base.py corpus/test_ray_data.py \
	corpus/test_urls.py corpus/test_hub.py corpus/test_listing.py \
	corpus/test_many_files.py corpus/test_whole_files.py)

.PHONY: demo quick test lint check-wheel install install-dev

demo: install
	mkdir -p output
	$(BIN)/python -m thundertok.demo > output/demo.txt
	$(BIN)/thundertok train output/demo.txt --output output/demo --vocab-size 4000
	$(BIN)/thundertok show output/demo "If the class has a method with the same name, it is called with the value of the expression."

quick: .venv/installed-quick
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy --no-warn-unused-ignores
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/python -m pytest --quiet --numprocesses 2 --dist loadfile -m 'not slow' $(QUICK_TESTS)

test: install-dev
	$(SANDBOX) $(BIN)/python -m pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

lint: install-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/pip check

check-wheel:
	PYTHON=$(PYTHON) SANDBOX="$(SANDBOX)" .ci/check-install wheel

install: .venv/installed
install-dev: .venv/installed-dev .venv-tokenizers1/installed .venv-peers/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-quick: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[quick]'
	touch $@ .venv/installed

.venv/installed-dev: pyproject.toml
	$(PYTHON) -m venv .venv
	command -v nvidia-smi > /dev/null && nvidia-smi -L > /dev/null || $(CPU_TORCH)
	DS_BUILD_OPS=0 $(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ .venv/installed-quick .venv/installed

# Transformers pins tokenizers below 1.0, so that version is tested from an environment of its own.
.venv-tokenizers1/installed:
	$(PYTHON) -m venv .venv-tokenizers1
	.venv-tokenizers1/bin/pip install --quiet 'tokenizers>=1,<2'
	touch $@

# The programs that read our exports. The tests use small parts of them, so they come without their
# dependencies, in a folder that `pip check` does not see. The tests in JavaScript skip without npm,
# and those of llama.cpp and Ollama without micromamba.
.venv-peers/installed: tests/export/peers.txt Makefile | .venv/installed-dev
	rm -rf .venv-peers
	$(BIN)/pip install --quiet --no-deps --target .venv-peers/python --requirement $<
	! command -v npm > /dev/null || npm install --prefix .venv-peers --loglevel error --no-audit --no-fund \
		--no-save --no-package-lock --ignore-scripts @huggingface/tokenizers@0.2.0
	$(call FROM_CONDA_FORGE,llama.cpp,9222)
	$(call FROM_CONDA_FORGE,ollama,0.24.0)
	touch $@
