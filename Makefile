PYTHON ?= python3
BIN = .venv/bin
# A prefix for the test run, such as a wrapper that cuts off the network.
SANDBOX ?=
# The environments for development are filled by uv, which is many times faster than pip. It compiles no
# bytecode, so Python must be free to keep what it compiles on import.
UV = .venv-uv/bin/uv
export UV_HTTP_TIMEOUT ?= 180
unexport PYTHONDONTWRITEBYTECODE
# Without a GPU: the CPU build from wherever pip is set to look, or else through uv, which knows where it is.
TORCH = $(BIN)/pip install --quiet --no-deps --no-compile
CPU_TORCH = $(TORCH) torch==2.13.0+cpu 2> /dev/null \
	|| $(UV) pip install --quiet --python .venv --torch-backend cpu torch==2.13.0 \
	|| $(TORCH) torch==2.13.0
# Each program gets a folder of its own, as Ollama crashes when it finds llama.cpp's libraries beside it.
FROM_CONDA_FORGE = ! command -v micromamba > /dev/null || micromamba create --quiet --yes \
	--prefix $(CURDIR)/.venv-peers/$(1) --override-channels --channel conda-forge '$(1)=$(2)=cpu*'

# The core, less the files that need Transformers, Ray or an S3 server.
QUICK_TESTS = tests/tokenizer tests/training tests/corpus tests/cli tests/test_docstrings.py \
	$(addprefix --ignore tests/,tokenizer/test_interchange.py training/test_base.py corpus/test_ray_data.py \
	corpus/test_urls.py corpus/test_hub.py corpus/test_listing.py \
	corpus/test_many_files.py corpus/test_whole_files.py corpus/test_short_files.py)

# What is tested at the lower bound of every range: the parts that lean most on other libraries.
OLDEST_EXTRAS = s3 gcs hf http data mecab
OLDEST_TESTS = $(addprefix tests/,test_ranges.py distributed/test_ray_hooks.py \
	tokenizer/test_tokenizer.py::test_batches_equal_single_calls \
	$(addprefix corpus/test_,hub.py parquet.py records.py tables.py urls.py))

.PHONY: demo quick test test-oldest lint check-wheel install install-dev install-benchmarks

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
	$(BIN)/python -m pytest --quiet --numprocesses 2 --dist loadfile --hypothesis-profile quick -m 'not slow' $(QUICK_TESTS)

test: install-dev
	$(SANDBOX) $(BIN)/python -m pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

test-oldest: .venv-oldest/installed
	THUNDERTOK_TEST_OLDEST="$(OLDEST_EXTRAS)" $(SANDBOX) .venv-oldest/bin/python -m pytest --quiet $(OLDEST_TESTS)

lint: .venv/installed-dev | $(UV)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo
	$(UV) pip check --python .venv

check-wheel: | $(UV)
	PYTHON=$(PYTHON) UV=$(UV) SANDBOX="$(SANDBOX)" .ci/check-install wheel

install: .venv/installed
install-dev: .venv/installed-dev .venv-tokenizers1/installed .venv-transformers4/installed .venv-peers/installed

# gigatoken stays out of .venv: it brings Awkward Array, which every process that uses Numba would import.
# The last three packages are wanted only for the tokenizers in them.
install-benchmarks: install-dev
	$(UV) pip install --quiet --python .venv gigabpe==0.1.0 rustbpe==0.1.0
	$(UV) pip install --quiet --python .venv-tokenizers1 gigatoken==0.10.0
	$(UV) pip install --quiet --python .venv --no-deps --target .venv-peers/published \
		llama-models==0.3.0 qwen-agent==0.0.34 mistral-common==1.13.1

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

$(UV):
	$(PYTHON) -m venv .venv-uv
	.venv-uv/bin/pip install --quiet uv

.venv/installed-quick: pyproject.toml | $(UV)
	$(PYTHON) -m venv .venv
	$(UV) pip install --quiet --python .venv --editable '.[quick]'
	touch $@ .venv/installed

.venv/installed-dev: pyproject.toml | $(UV)
	$(PYTHON) -m venv .venv
	command -v nvidia-smi > /dev/null && nvidia-smi -L > /dev/null || $(CPU_TORCH)
	DS_BUILD_OPS=0 $(UV) pip install --quiet --python .venv --editable '.[dev]'
	touch $@ .venv/installed-quick .venv/installed

# Our own dependencies are pinned to their lower bounds. What they need in turn, and the test tools, are new,
# but for pandas: the oldest Ray Data fails with pandas 3.
.venv-oldest/installed: pyproject.toml Makefile | $(UV)
	$(UV) venv --quiet --clear --python $(PYTHON) .venv-oldest
	$(UV) pip compile --quiet --python .venv-oldest --resolution lowest-direct --no-deps \
		$(addprefix --extra ,$(OLDEST_EXTRAS)) --output-file .venv-oldest/pins.txt pyproject.toml
	$(UV) pip install --quiet --python .venv-oldest --editable . --requirement .venv-oldest/pins.txt \
		'ray[data]' 'pandas<3' pytest hypothesis 'moto[s3]' flask flask-cors
	touch $@

# Transformers pins tokenizers below 1.0, so that version is tested from an environment of its own.
.venv-tokenizers1/installed: | $(UV)
	$(UV) venv --quiet --clear --python $(PYTHON) .venv-tokenizers1
	$(UV) pip install --quiet --python .venv-tokenizers1 'tokenizers>=1,<2'
	touch $@

# Transformers 4 with the two packages that it needs in older versions. A test puts the folder in front of
# .venv on PYTHONPATH, so there is no second torch.
.venv-transformers4/installed: Makefile | $(UV)
	rm -rf .venv-transformers4
	$(UV) pip install --quiet --python $(PYTHON) --no-deps --target .venv-transformers4 \
		transformers==4.57.6 tokenizers==0.22.2 huggingface-hub==0.36.2
	touch $@

# The programs that read our exports. The tests use small parts of them, so they come without their
# dependencies, in a folder that `make lint` does not see. The tests in JavaScript skip without npm,
# and those of llama.cpp and Ollama without micromamba.
.venv-peers/installed: tests/export/peers.txt Makefile | $(UV)
	rm -rf .venv-peers
	$(UV) pip install --quiet --python $(PYTHON) --no-deps --target .venv-peers/python --requirement $<
	! command -v npm > /dev/null || npm install --prefix .venv-peers --loglevel error --no-audit --no-fund \
		--no-save --no-package-lock --ignore-scripts @huggingface/tokenizers@0.2.0
	$(call FROM_CONDA_FORGE,llama.cpp,9222)
	$(call FROM_CONDA_FORGE,ollama,0.24.0)
	touch $@
