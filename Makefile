# Each target sets up what it needs. Python tools go to .venv, and builds to target/.

PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
JS_RUNNER := tests/conformance/js
BIOME := $(JS_RUNNER)/node_modules/.bin/biome
export PYTHON
export VIRTUAL_ENV := $(CURDIR)/.venv
# One interpreter for cargo and maturin, so that neither undoes the other's build of pyo3.
export PYO3_PYTHON := $(BIN)/python

# Optimizing every package would double the time of the tests. Their builds stay out of dist/.
export UNSTALE_PROFILE = dist
export UNSTALE_DIST = $(CURDIR)/$(if $(filter dev,$(UNSTALE_PROFILE)),target/dist-dev,dist)
test-packages test-node test-redis: export UNSTALE_PROFILE = dev

.NOTPARALLEL:
.PHONY: demo test lint format test-rust test-python test-services test-packages dist dist-python \
	bench bench-rust bench-python bench-postgres develop rust clean
.PHONY: test-redis bench-redis
.PHONY: test-kafka bench-debezium
.PHONY: test-release api
.PHONY: lint-node test-node dist-node bench-node
.PHONY: demo-plugin lint-wasm test-wasm dist-wasm bench-wasm wasm32

# Runs the orders example: on SQLite, or on Postgres with URL=postgresql://...
demo: develop
	$(BIN)/python examples/orders $(if $(URL),"$$URL")

test: lint test-rust test-python test-services test-wasm test-node test-packages
test: test-release

lint: develop lint-wasm lint-node
	.ci/need linters
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets --features unstale-simulator/sabotage \
		-- -D warnings
	$(BIN)/ruff format --check
	$(BIN)/ruff check
	$(BIN)/mypy
	$(BIN)/python -m mypy.stubtest unstale._native

format: .venv/ready $(JS_RUNNER)/node_modules
	$(BIOME) check --write
	cargo fmt --all
	$(BIN)/ruff check --fix-only
	$(BIN)/ruff format

test-rust: rust
	cargo test --locked -p unstale-core -p unstale -p unstale-conformance -p unstale-simulator \
		-p unstale-example
	cargo test --locked -p unstale-simulator --features sabotage --test sabotage

test-python: develop
	.ci/need postgres kafka
	$(BIN)/pytest

# Each test starts a server of its own and mostly waits for it, so several run at once.
test-services: rust test-redis test-kafka
	.ci/need postgres openssl
	cargo test --locked -p unstale-feeds -p unstale-cli --lib --test postgres -- --test-threads=4
	cargo test --locked -p unstale-feeds -p unstale-cli --doc

test-kafka: rust
	.ci/need postgres kafka
	cargo test --locked -p unstale-feeds -p unstale-cli --test debezium --test kafka

# Installs each package outside the checkout, as its users would.
test-packages: dist-python
	$(BIN)/pytest tests/packages

# The version, the snapshots of the public API, and the packed crates with the component.
test-release: develop dist-wasm node_modules
	$(BIN)/mypy tests/api/surfaces.py
	$(BIN)/pytest tests/api tests/release

# Refreshes those snapshots.
api: develop node_modules
	$(BIN)/python tests/api/surfaces.py

dist: dist-python dist-wasm dist-node

dist-python: rust .venv/ready
	rm -f $(UNSTALE_DIST)/unstale-*.whl $(UNSTALE_DIST)/unstale-*.tar.gz
	$(BIN)/maturin build --locked --profile $(UNSTALE_PROFILE) --out $(UNSTALE_DIST) \
		--interpreter $(BIN)/python
	$(BIN)/maturin sdist --out $(UNSTALE_DIST)

bench: bench-redis bench-debezium bench-rust bench-python bench-postgres bench-wasm bench-node

# TRACES is the folder of recorded traces, and PARTS picks some of the benchmarks.
TRACES ?= ../shared/data/traces
bench-rust: rust
	TRACES=$(TRACES) cargo run --locked --profile dist -p unstale-bench -- $(PARTS)

bench-python: develop-optimized
	.ci/need postgres
	$(BIN)/python tests/bench/python.py

bench-redis: rust
	.ci/need redis
	cargo bench --locked --profile dist -p unstale-feeds --bench redis

bench-debezium: rust
	.ci/need python
	cargo bench --locked --profile dist -p unstale-feeds --bench debezium

bench-postgres: rust
	.ci/need postgres
	cargo bench --locked --profile dist -p unstale-feeds --bench postgres

.PHONY: soak soak-simulator soak-limits develop-optimized

# Longer runs than CI has time for: about 45 minutes in all.
soak: soak-nodes soak-simulator soak-limits

# Each seed makes 2,000 operations.
soak-simulator: rust
	cargo run --locked --profile dist -p unstale-simulator -- $(or $(SEEDS),0..500000)

soak-limits: develop-optimized
	$(BIN)/python tests/soak/limits.py

# Components are built one at a time, since cargo would give them each other's features.
MAX_WASM_BYTES := 153600
PLUGIN_DEMO := cargo run --locked --quiet -p plugin-host -- dist/unstale.wasm \
	target/wasm32-unknown-unknown/wasm/pricing_plugin.wasm

# Runs a pricing plugin in a host that owns a SQLite database.
demo-plugin: dist-wasm
	.ci/cargo-wasm build -p pricing-plugin
	$(PLUGIN_DEMO)

lint-wasm: wasm32
	.ci/need linters
	.ci/cargo-wasm clippy -p unstale-component -- -D warnings
	.ci/cargo-wasm clippy -p pricing-plugin -p puppet-plugin -- -D warnings

test-wasm: dist-wasm $(JS_RUNNER)/node_modules
	test $$(wc -c <dist/unstale.wasm) -le $(MAX_WASM_BYTES)
	cargo test --locked -p unstale-wasmtime -p plugin-host
	npm --prefix $(JS_RUNNER) test --silent
	.ci/cargo-wasm build -p pricing-plugin
	$(PLUGIN_DEMO) | diff examples/plugin/expected-output.txt -

dist-wasm: wasm32
	.ci/cargo-wasm build -p unstale-component
	mkdir -p dist
	cargo run --locked --quiet -p unstale-component --example strip -- \
		target/wasm32-unknown-unknown/wasm/unstale_component.wasm dist/unstale.wasm
	@wc -c dist/unstale.wasm

bench-wasm: dist-wasm
	.ci/cargo-wasm build -p puppet-plugin
	cargo bench --locked --profile dist -p unstale-wasmtime --bench hit

wasm32: rust
	@.ci/need wasm32

NODE_TESTS := bindings/node/tests
SQLITE_ADDON := $(NODE_TESTS)/node_modules/better-sqlite3/build/Release/better_sqlite3.node

lint-node: node_modules $(JS_RUNNER)/node_modules
	$(BIOME) ci --error-on-warnings
	node_modules/.bin/tsc --project bindings/node --noEmit

test-node: dist-node $(SQLITE_ADDON)
	.ci/need postgres kafka
	node --test --test-concurrency=2 --test-reporter=spec $(NODE_TESTS)/*.test.js
	node --test-reporter=spec $(NODE_TESTS)/install.js

dist-node: rust node_modules
	mkdir -p $(UNSTALE_DIST)
	rm -f $(UNSTALE_DIST)/unstale-*.tgz
	npm pack --loglevel=warn --pack-destination $(UNSTALE_DIST)

bench-node: dist-node $(NODE_TESTS)/node_modules
	.ci/need postgres
	node --expose-gc $(NODE_TESTS)/bench.js

test-redis: develop dist-node $(SQLITE_ADDON)
	.ci/need postgres redis kafka openssl
	cargo test --locked -p unstale-feeds -p unstale-cli --test redis
	$(BIN)/pytest tests/redis

node_modules: package-lock.json
$(NODE_TESTS)/node_modules: $(NODE_TESTS)/package-lock.json
$(JS_RUNNER)/node_modules: $(JS_RUNNER)/package-lock.json
node_modules $(NODE_TESTS)/node_modules $(JS_RUNNER)/node_modules:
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

develop-optimized: rust .venv/ready
	$(BIN)/maturin develop --locked --quiet --profile dist

rust:
	@.ci/need rust

.venv/ready: tests/requirements.txt
	.ci/need python
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --requirement $<
	touch $@

clean:
	rm -rf .venv dist target node_modules bindings/node/dist $(NODE_TESTS)/node_modules
