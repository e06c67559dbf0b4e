PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST := build/lowest
BUILD_INPUTS := pyproject.toml $(wildcard build_backend.py setup.py online/core/*.[ch] online/core/*/*.[ch])
C_FILES := $(shell find benchmarks online tests -name '*.[ch]' -not -path 'tests/fixtures/*')

.PHONY: demo docs pictures test test-lowest test-slow test-targets lint types tables clean

demo: $(VENV)/installed
	$(BIN)/safehorizon demo

test: $(VENV)/installed-for-tests lint types
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadfile

# The manual, in build/manual. Any warning is an error.
docs: $(VENV)/installed-for-docs
	$(BIN)/python docs/site/make_site.py

# The pictures in docs/figures, but for the paper's figures and the benchmarks.
pictures: $(VENV)/installed
	$(BIN)/python docs/site/pictures.py

# Clean builds and installs of the package, the examples in the manual, and the longest campaigns.
test-slow: $(VENV)/installed-for-tests
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 -m slow

# The tests of `test` and `test-slow` again, with each library at the lowest version that pyproject.toml allows.
test-lowest: $(LOWEST)/installed
	OMP_NUM_THREADS=1 $(LOWEST)/bin/pytest -q -n 2 --dist loadfile -m 'not targets'

# Exports on emulated Arm processors, and the core under clang. .ci/run lists the tools that this needs.
test-targets: $(VENV)/installed-for-tests
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 -m targets

lint: $(VENV)/installed-for-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	@echo clang-format
	@$(BIN)/python -c "import clang_format; clang_format.clang_format()" \
		--dry-run --Werror --style=file:online/core/.clang-format $(C_FILES)

# mypy silently skips the folders that package-dir maps, so it gets links in the installed shape.
types: $(VENV)/installed-for-tests
	rm -rf build/typed && mkdir -p build/typed/safehorizon
	@ln -s $(foreach path,$(wildcard safehorizon/*) configs offline online sim,../../../$(path)) build/typed/safehorizon
	cd build/typed && $(abspath $(BIN))/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache safehorizon

# The C declarations of a controller's tables and workspace, after a change to either.
tables: $(VENV)/installed
	$(BIN)/python -m safehorizon.online.tables.header > online/core/include/tables.h

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/installed-for-tests: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[test]"
	touch $@ $(VENV)/installed

$(VENV)/installed-for-docs: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	touch $@ $(VENV)/installed

$(LOWEST)/installed: $(BUILD_INPUTS) .ci/lowest_versions.py
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python .ci/lowest_versions.py > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/python -m pip install --quiet --constraint $(LOWEST)/constraints.txt --editable ".[test]"
	touch $@

clean:
	rm -rf $(VENV) build dist .cache *.egg-info .mypy_cache .ruff_cache .pytest_cache .hypothesis online/*.so
