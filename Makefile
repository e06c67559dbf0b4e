PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
BUILD_INPUTS := pyproject.toml $(wildcard setup.py online/core/*.[ch] online/core/*/*.[ch])

.PHONY: demo test lint types clean

demo: $(VENV)/installed
	$(BIN)/safehorizon demo

test: $(VENV)/installed-for-tests lint types
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadfile

lint: $(VENV)/installed-for-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy silently skips the folders that package-dir maps, so it gets links in the installed shape.
types: $(VENV)/installed-for-tests
	rm -rf build/typed && mkdir -p build/typed/safehorizon
	@ln -s $(foreach path,$(wildcard safehorizon/*) configs offline online sim,../../../$(path)) build/typed/safehorizon
	cd build/typed && $(abspath $(BIN))/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache safehorizon

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/installed-for-tests: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[test]"
	touch $@ $(VENV)/installed

clean:
	rm -rf $(VENV) build dist *.egg-info .mypy_cache .ruff_cache .pytest_cache .hypothesis online/*.so
