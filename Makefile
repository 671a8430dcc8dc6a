PYTHON ?= python3
PREFIX ?= $(HOME)/.local
BIN := .venv/bin
BUILD_INPUTS := pyproject.toml setup.py $(wildcard syncd/strings/*.pyx syncd/strings/*.pxd plugins/local/*.pyx)
BUILDING := echo 'Installing and compiling, which takes a minute or two...'

.PHONY: run install test system-packages lint clean

run: .venv/run.stamp
	$(BIN)/syncd --config etc/syncd.toml

install:
	@$(BUILDING)
	$(PYTHON) -m venv "$(PREFIX)/lib/syncd"
	"$(PREFIX)/lib/syncd/bin/pip" install -q '.[s3,sftp]'
	mkdir -p "$(PREFIX)/bin"
	ln -sf "$(PREFIX)/lib/syncd/bin/syncd" "$(PREFIX)/bin/syncd"
	@command -v syncd >/dev/null || echo 'To run it by name: export PATH="$(PREFIX)/bin:$$PATH"'

# Bytecode is cached even where the environment says otherwise: the tests start hundreds of processes.
test:
	$(MAKE) --no-print-directory -j2 system-packages lint
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -q -n 3

system-packages:
	tests/install-system-packages

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

clean:
	rm -rf .venv build dist *.egg-info syncd/*.so syncd/strings/*.so plugins/local/*.so

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/run.stamp: $(BUILD_INPUTS) | $(BIN)/python
	@$(BUILDING)
	$(BIN)/pip install -q -e .
	touch $@

.venv/%.stamp: $(BUILD_INPUTS) | $(BIN)/python
	@$(BUILDING)
	$(BIN)/pip install -q --no-compile -e '.[$*]'
	touch $@ .venv/run.stamp
