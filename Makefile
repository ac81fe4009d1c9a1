PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
KERNEL_SOURCES := $(wildcard pyro_ppadf/engines/*.py pyro_ppadf/engines/*/*.py) pyro_ppadf/model/transition.py

.PHONY: demo test lint check-install wheel docs

demo: .venv/installed
	$(BIN)/ppadf demo --out demo

test: .venv/kernels
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

lint: .venv/installed-for-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

check-install: .venv/installed-for-tests
	bash .ci/check-install git

wheel: .venv/installed-for-tests
	bash .ci/check-install wheel

docs: .venv/installed-for-tests
	rm -rf build/docs docs/tutorials  # a cached page or tutorial would hide its warnings and errors
	OMP_NUM_THREADS=1 $(BIN)/sphinx-build --quiet --fail-on-warning docs build/docs

.venv/installed: setup.cfg constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(INSTALL) "$$(grep '^torch==' constraints.txt)"
	$(INSTALL) --editable .
	touch $@

.venv/installed-for-tests: setup.cfg constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(INSTALL) uv
	bash .ci/uv pip install --python $(BIN)/python --constraint constraints.txt --editable '.[dev]'
	touch .venv/installed $@

.venv/kernels: .venv/installed-for-tests tests/kernels.py $(KERNEL_SOURCES)
	OMP_NUM_THREADS=1 $(BIN)/python -m tests.kernels
	touch $@
