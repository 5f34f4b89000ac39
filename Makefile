PYTHON ?= python3
VENV ?= .venv
# The pins are for Python 3.11. Any other gets the newest versions, JAX's included.
PINS ?= $(shell $(PYTHON) -c "import sys; print('-c constraints.txt' * (sys.version_info[:2] == (3, 11)))")
BIN = $(VENV)/bin

.PHONY: demo test pytest lint notebooks docs gpu-check benchmark pins

demo: $(VENV)/.installed
	$(BIN)/mest demo

# Side by side, since mypy alone would leave the other cores idle.
test: $(VENV)/.developing
	@$(MAKE) --no-print-directory -j2 lint pytest

pytest: $(VENV)/.developing
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadgroup

lint: $(VENV)/.developing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Executed copies, with their figures, go to build/notebooks.
notebooks: $(VENV)/.developing
	$(BIN)/python notebooks/run.py

docs: $(VENV)/.developing
	$(BIN)/mkdocs build --strict

# It needs Linux, but no GPU.
gpu-check: $(VENV)/cuda/.installed
	PYTHONPATH=$(VENV)/cuda $(BIN)/python -m tests.gpu.check $(CASES)

benchmark: $(VENV)/.developing
	$(BIN)/python -m benchmarks.speed $(CASES)

pins: $(VENV)/.developing
	$(BIN)/pip list --format=freeze --exclude mest --exclude pip --exclude setuptools > constraints.txt

$(BIN)/python:
	@echo "Making a virtual environment in $(VENV)."
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	@echo "Installing mest, JAX and the rest. This takes a minute or two, and only the first time."
	$(BIN)/pip install $(PINS) -e .
	touch $@

$(VENV)/.developing: pyproject.toml | $(BIN)/python
	@echo "Installing mest with its tests' peers. This takes a few minutes, and only the first time."
	$(BIN)/pip install $(PINS) -e ".[dev]"
	touch $@ $(VENV)/.installed

# In a folder of its own, since JAX would otherwise look for a GPU in every run.
$(VENV)/cuda/.installed: $(VENV)/.developing
	@echo "Installing XLA's CUDA compiler, which takes 650 MB."
	version=$$($(BIN)/python -c "import jaxlib; print(jaxlib.__version__)") && \
	$(BIN)/pip install --no-deps --upgrade --target $(VENV)/cuda \
		jax-cuda13-pjrt==$$version jax-cuda13-plugin==$$version \
		nvidia-cuda-nvcc==13.0.88 nvidia-nvvm==13.0.88
	touch $@
