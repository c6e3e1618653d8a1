PYTHON ?= python3
BIN := .venv/bin
INSTALL := -m pip install --quiet --constraint constraints.txt
PYTEST := -m pytest --quiet --numprocesses 2 --dist worksteal

.PHONY: demo test lint docs test-wheel test-no-torch test-oldest test-libraries

demo: .venv/.train
	$(BIN)/python examples/demo.py

test: .venv/.dev
	$(BIN)/python $(PYTEST)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs . build/html

test-wheel: .venv/.dev
	rm -rf build/site build/lib
	$(BIN)/python $(INSTALL) --no-deps --target build/site .
	cd build/site && PYTHONPATH="$$PWD" ../../$(BIN)/python $(PYTEST) ../../tests/check_wheel.py

test-no-torch:
	$(PYTHON) -m venv --clear .venv/no-torch
	.venv/no-torch/bin/python $(INSTALL) --editable ".[test]"
	.venv/no-torch/bin/python $(PYTEST)

test-oldest:
	$(PYTHON) -m venv .venv/oldest
	.venv/oldest/bin/python $(INSTALL) --constraint constraints-oldest.txt \
		--editable ".[cluster,contrib,multiagent]" pytest pytest-xdist quantecon supersuit tensorboard
	.venv/oldest/bin/python $(PYTEST)

test-libraries:
	$(PYTHON) -m venv .venv/libraries
	.venv/libraries/bin/python $(INSTALL) --editable ".[train,libraries]" pytest pytest-xdist
	.venv/libraries/bin/python $(PYTEST) -m libraries tests/test_docs.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.train: INSTALL += --no-compile  # the demo imports a small part of torch
.venv/.train .venv/.dev .venv/.docs: .venv/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python $(INSTALL) --editable ".[$*]"
	touch $@
