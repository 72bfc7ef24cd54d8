PYTHON ?= python3
NEWEST_PYTHON ?= python3.13
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt
PYTEST := -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-newest lint docs paper benchmark constraints

demo: .venv/installed
	$(BIN)/rrmd run quickstart

test: .venv/developer
	$(BIN)/python $(PYTEST) $(if $(ALL),,-m "not slow")

# A quick part of the suite on the newest jax, which needs a newer Python.
test-newest: .venv/newest/installed
	.venv/newest/bin/python $(PYTEST) tests/backend tests/drivers/test_mesh.py
	.venv/newest/bin/python $(PYTEST) -m "not slow" tests/drivers/test_drivers.py \
	  tests/objectives tests/transforms/test_transform.py rrmd_jax/drivers

lint: .venv/developer
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright

docs: .venv/developer
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

paper: .venv/installed
	$(BIN)/rrmd run paper $(if $(IMAGE),--image "$(IMAGE)")

benchmark: .venv/developer
	$(BIN)/python benchmarks/report.py

constraints:
	$(PYTHON) -m venv --clear .venv
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	sed -i.old '2,$$d' constraints.txt && rm constraints.txt.old
	$(BIN)/python -m pip freeze --exclude-editable >> constraints.txt

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable .
	touch $@

.venv/developer: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable '.[dev]'
	touch $@ .venv/installed

.venv/newest/installed: pyproject.toml constraints-newest.txt | $(BIN)/python
	$(NEWEST_PYTHON) -m venv .venv/newest
	.venv/newest/bin/python -m pip install --quiet --constraint constraints-newest.txt \
	  --editable . hypothesis mpmath pytest pytest-xdist
	touch $@
