PYTHON ?= python3
BIN := .venv/bin
BUILD_INPUTS := pyproject.toml setup.py $(wildcard syncd/strings/*.pyx syncd/strings/*.pxd plugins/local/*.pyx)

.PHONY: run test lint clean

run: .venv/run.stamp
	$(BIN)/syncd --config etc/syncd.toml

test: lint
	tests/install-system-packages
	$(BIN)/pytest -q -n 3

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

clean:
	rm -rf .venv build dist *.egg-info syncd/strings/*.so plugins/local/*.so

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/run.stamp: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

.venv/%.stamp: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/pip install -q -e '.[$*]'
	touch $@ .venv/run.stamp
