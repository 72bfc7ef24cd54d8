PYTHON ?= python3
NEWEST_PYTHON ?= python3.13
# The suffix of clang-format and clang-tidy, whose rules change from one version to the next.
CLANG ?= -14
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt
PYTEST := -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal
KERNELS := $(wildcard rrmd_jax/backend/products/cpu/*.h rrmd_jax/backend/products/cpu/*.cc)
INSTALLED_FROM := pyproject.toml hatch_build.py $(KERNELS)
SANITIZED := $(CURDIR)/build/sanitized.so

.PHONY: demo test test-xla test-sanitized test-newest lint docs paper benchmark constraints

demo: .venv/installed
	$(BIN)/rrmd run quickstart

test: .venv/developer
	$(BIN)/python $(PYTEST) $(if $(ALL),,-m "not slow")

# As on a machine without a compiler. The tests of the products themselves always run both ways.
test-xla: .venv/developer
	RRMD_NATIVE=0 $(BIN)/python $(PYTEST) tests/rows/test_sparse_rows.py \
	  tests/release/test_promises.py -k "sparse or poisson or logistic or mixture"

# The compiled kernels under AddressSanitizer and UBSan. It needs GCC on Linux.
test-sanitized: .venv/developer
	mkdir -p build
	CXX=g++ $(BIN)/python hatch_build.py $(SANITIZED) -O1 -g -fsanitize=address,undefined \
	  -fno-sanitize-recover=all
	LD_PRELOAD="$$(g++ -print-file-name=libasan.so) $$(g++ -print-file-name=libstdc++.so)" \
	  ASAN_OPTIONS=detect_leaks=0 $(BIN)/python $(PYTEST) --capture sys --kernels $(SANITIZED) \
	  tests/backend/test_products.py tests/backend/test_native.py \
	  tests/methods/test_sparse_steps.py -k "compiled and not no_operation or portable or AVX"

# A quick part of the suite on the newest jax, which needs a newer Python.
test-newest: .venv/newest/installed
	.venv/newest/bin/python $(PYTEST) tests/backend tests/drivers/test_mesh.py
	.venv/newest/bin/python $(PYTEST) -m "not slow" tests/drivers/test_drivers.py \
	  tests/objectives tests/rows tests/methods/test_sparse_steps.py \
	  tests/transforms/test_transform.py tests/drivers/test_programs.py rrmd_jax/drivers

lint: .venv/developer
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright
	clang-format$(CLANG) --dry-run --Werror $(KERNELS)
	clang-tidy$(CLANG) --quiet $(filter %.cc,$(KERNELS)) -- -std=c++17 -Wall -Wextra \
	  -isystem "$$($(BIN)/python -c 'import jax; print(jax.ffi.include_dir())')"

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

.venv/installed: $(INSTALLED_FROM) constraints.txt | $(BIN)/python
	$(PIP) --editable .
	touch $@

.venv/developer: $(INSTALLED_FROM) constraints.txt | $(BIN)/python
	$(PIP) --editable '.[dev]'
	touch $@ .venv/installed

.venv/newest/installed: $(INSTALLED_FROM) constraints-newest.txt | $(BIN)/python
	$(NEWEST_PYTHON) -m venv .venv/newest
	.venv/newest/bin/python -m pip install --quiet --constraint constraints-newest.txt \
	  --editable . hypothesis mpmath pandas pyarrow pytest pytest-xdist
	touch $@
