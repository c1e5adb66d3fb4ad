# Each target sets up what it needs. Python tools go to .venv, and builds to target/.

PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
export PYTHON
export VIRTUAL_ENV := $(CURDIR)/.venv
# One interpreter for cargo and maturin, so that neither undoes the other's build of pyo3.
export PYO3_PYTHON := $(BIN)/python

.NOTPARALLEL:
.PHONY: demo test lint format test-rust test-python test-packages dist dist-python bench \
	bench-rust bench-python develop rust clean

# Runs the orders example: on SQLite, or on Postgres with URL=postgresql://...
demo: develop
	$(BIN)/python examples/orders $(if $(URL),"$$URL")

test: lint test-rust test-python test-packages

lint: develop
	.ci/need linters
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets -- -D warnings
	$(BIN)/ruff format --check
	$(BIN)/ruff check
	$(BIN)/mypy
	$(BIN)/python -m mypy.stubtest unstale._native

format: .venv/ready
	cargo fmt --all
	$(BIN)/ruff check --fix-only
	$(BIN)/ruff format

test-rust: rust
	cargo test --locked -p unstale-core -p unstale -p unstale-conformance

test-python: develop
	.ci/need postgres
	$(BIN)/pytest

# Installs each package outside the checkout, as its users would.
test-packages: dist
	$(BIN)/pytest tests/packages

dist: dist-python

dist-python: rust .venv/ready
	rm -f dist/unstale-*.whl dist/unstale-*.tar.gz
	$(BIN)/maturin build --locked --out dist --interpreter $(BIN)/python
	$(BIN)/maturin sdist --out dist

bench: bench-rust bench-python

bench-rust: rust
	cargo run --locked --profile dist -p unstale-bench

bench-python: rust .venv/ready
	$(BIN)/maturin develop --locked --quiet --profile dist
	$(BIN)/python tests/bench/python.py

# Builds the Python package into .venv.
develop: rust .venv/ready
	$(BIN)/maturin develop --locked --quiet --profile dev

rust:
	@.ci/need rust

.venv/ready: tests/requirements.txt
	.ci/need python
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --requirement $<
	touch $@

clean:
	rm -rf .venv dist target
