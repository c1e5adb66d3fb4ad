# Each target sets up what it needs. Python tools go to .venv, and builds to target/.

PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
export PYTHON
export VIRTUAL_ENV := $(CURDIR)/.venv
# One interpreter for cargo and maturin, so that neither undoes the other's build of pyo3.
export PYO3_PYTHON := $(BIN)/python

.NOTPARALLEL:
.PHONY: demo test lint format test-rust test-python test-services test-packages dist dist-python \
	bench bench-rust bench-python bench-postgres develop rust clean

# Runs the orders example: on SQLite, or on Postgres with URL=postgresql://...
demo: develop
	$(BIN)/python examples/orders $(if $(URL),"$$URL")

test: lint test-rust test-python test-services test-packages

lint: develop
	.ci/need linters
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets --features unstale-simulator/sabotage \
		-- -D warnings
	$(BIN)/ruff format --check
	$(BIN)/ruff check
	$(BIN)/mypy
	$(BIN)/python -m mypy.stubtest unstale._native

format: .venv/ready
	cargo fmt --all
	$(BIN)/ruff check --fix-only
	$(BIN)/ruff format

test-rust: rust
	cargo test --locked -p unstale-core -p unstale -p unstale-conformance -p unstale-simulator \
		-p unstale-example
	cargo test --locked -p unstale-simulator --features sabotage --test sabotage

test-python: develop
	.ci/need postgres
	$(BIN)/pytest

# Each test starts a server of its own and mostly waits for it, so several run at once.
test-services: rust
	.ci/need postgres openssl
	cargo test --locked -p unstale-feeds -p unstale-cli --lib --test postgres -- --test-threads=4
	cargo test --locked -p unstale-feeds -p unstale-cli --doc

# Installs each package outside the checkout, as its users would.
test-packages: dist
	$(BIN)/pytest tests/packages

dist: dist-python

dist-python: rust .venv/ready
	rm -f dist/unstale-*.whl dist/unstale-*.tar.gz
	$(BIN)/maturin build --locked --out dist --interpreter $(BIN)/python
	$(BIN)/maturin sdist --out dist

bench: bench-rust bench-python bench-postgres

bench-rust: rust
	cargo run --locked --profile dist -p unstale-bench

bench-python: rust .venv/ready
	.ci/need postgres
	$(BIN)/maturin develop --locked --quiet --profile dist
	$(BIN)/python tests/bench/python.py

bench-postgres: rust
	.ci/need postgres
	cargo bench --locked --profile dist -p unstale-feeds --bench postgres

NODE_TESTS := bindings/node/tests
SQLITE_ADDON := $(NODE_TESTS)/node_modules/better-sqlite3/build/Release/better_sqlite3.node

lint-node: node_modules $(JS_RUNNER)/node_modules
	$(BIOME) ci --error-on-warnings
	node_modules/.bin/tsc --project bindings/node --noEmit

test-node: dist-node $(SQLITE_ADDON)
	.ci/need postgres
	node --test --test-concurrency=2 --test-reporter=spec $(NODE_TESTS)/*.test.js
	node --test-reporter=spec $(NODE_TESTS)/install.js

dist-node: rust node_modules
	mkdir -p dist
	rm -f dist/unstale-*.tgz
	npm pack --loglevel=warn --pack-destination dist

bench-node: dist-node $(NODE_TESTS)/node_modules
	.ci/need postgres
	node --expose-gc $(NODE_TESTS)/bench.js

node_modules: package-lock.json
$(NODE_TESTS)/node_modules: $(NODE_TESTS)/package-lock.json
node_modules $(NODE_TESTS)/node_modules:
	.ci/need node
	npm --prefix $(@D) ci --ignore-scripts --loglevel=error
	touch $@

# With Node's own headers if it has them, so that nothing is downloaded. -O0 saves minutes.
$(SQLITE_ADDON): $(NODE_TESTS)/node_modules
	.ci/need node-gyp
	home=$$(node -p 'path.resolve(process.execPath, "../..")'); \
	CFLAGS=-O0 CXXFLAGS='-O0 -w' npm --prefix $</better-sqlite3 run --silent build-release -- \
		--jobs=2 --silent $$(test -f "$$home/include/node/node.h" && echo "--nodedir=$$home") >/dev/null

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
