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
.PHONY: test-redis bench-redis soak-nodes
.PHONY: test-redis bench-redis
.PHONY: test-orm bench-orm
.PHONY: test-kafka bench-debezium
.PHONY: test-release api
.PHONY: lint-node test-node dist-node bench-node
.PHONY: demo-plugin lint-wasm test-wasm dist-wasm bench-wasm wasm32
.PHONY: lint-kotlin test-kotlin dist-kotlin bench-kotlin format-kotlin
.PHONY: lint-swift test-swift dist-swift bench-swift format-swift swift-soon

# Runs the orders example: on SQLite, or on Postgres with URL=postgresql://...
demo: develop
	$(BIN)/python examples/orders $(if $(URL),"$$URL")

# Swift is unpacked while the first builds run.
test: swift-soon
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

test: test-orm
bench: bench-orm

OLDEST_ORMS := .venv/oldest-orms

# The second run is on the oldest series that are supported.
test-orm: develop $(OLDEST_ORMS)
	.ci/need postgres
	$(BIN)/pytest tests/orm
	PYTHONPATH=$(CURDIR)/$(OLDEST_ORMS) $(BIN)/pytest tests/orm -k "not (test_sql.py or under_load or every_read)"

bench-orm: rust .venv/ready
	.ci/need postgres redis
	$(BIN)/maturin develop --locked --quiet --profile dist
	$(BIN)/python tests/bench/django_caches.py

$(OLDEST_ORMS): tests/orm/oldest.txt .venv/ready
	rm -rf $@
	$(BIN)/pip install --quiet --no-deps --target $@ --requirement $<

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

bench-rust: rust
	cargo run --locked --profile dist -p unstale-bench

bench-python: rust .venv/ready
	.ci/need postgres
	$(BIN)/maturin develop --locked --quiet --profile dist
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

lint: lint-kotlin lint-swift
format: format-kotlin format-swift
test: test-kotlin test-swift
dist: dist-kotlin dist-swift
bench: bench-kotlin bench-swift

UNIFFI := bindings/uniffi
UNIFFI_VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
# Maven lives for seconds, so its JVM is tuned to start quickly.
export MAVEN_OPTS ?= -XX:TieredStopAtLevel=1 -XX:+UseSerialGC
KOTLIN_MAVEN := mvn --batch-mode --quiet --file $(UNIFFI)/kotlin -Drevision=$(UNIFFI_VERSION)
KOTLIN_JAR := target/kotlin/maven/unstale-$(UNIFFI_VERSION).jar

lint-kotlin:
	.ci/need maven
	$(KOTLIN_MAVEN) ktlint:check

format-kotlin:
	.ci/need maven
	$(KOTLIN_MAVEN) ktlint:format

# The version keeps this unoptimized jar from replacing a real one in the local repository.
test-kotlin: rust
	.ci/need maven postgres redis kafka
	$(UNIFFI)/assemble kotlin dev $(UNIFFI_VERSION)-dev
	$(KOTLIN_MAVEN) package
	tests/packages/kotlin-consumer $(KOTLIN_JAR) $(UNIFFI_VERSION)-dev

dist-kotlin: rust
	.ci/need maven
	$(UNIFFI)/assemble kotlin dist $(UNIFFI_VERSION)
	$(KOTLIN_MAVEN) -Dmaven.test.skip package
	mkdir -p dist
	cp $(KOTLIN_JAR) dist

bench-kotlin: rust
	.ci/need maven
	$(UNIFFI)/assemble kotlin dist $(UNIFFI_VERSION)
	$(KOTLIN_MAVEN) test-compile exec:exec

SWIFT := .ci/with-swift swift
SWIFT_SOURCES := --recursive $(UNIFFI)/swift examples/swift/Package.swift examples/swift/Sources

swift-soon:
	@.ci/need swift-soon

lint-swift:
	.ci/need swift
	$(SWIFT) format lint --strict $(SWIFT_SOURCES)

format-swift:
	.ci/need swift
	$(SWIFT) format --in-place $(SWIFT_SOURCES)

# The tests have feeds, and the outside project has the default, which is none. Its build keeps their
# crate as an unused dependency, or cargo would build the shared ones again with other features.
test-swift: rust
	.ci/need swift python
	$(UNIFFI)/assemble swift dev target/swift/tested
	cp -pRL $(UNIFFI)/swift/Tests target/swift/tested
	$(SWIFT) test --package-path target/swift/tested -Xswiftc -warnings-as-errors
	$(PYTHON) $(UNIFFI)/swift/public_api.py target/swift/tested | diff $(UNIFFI)/swift/public-api.txt -
	$(UNIFFI)/assemble swift dev target/swift/dev/Unstale --no-default-features \
		--features unstale-feeds/default
	tests/packages/swift-consumer target/swift/dev/Unstale

# FEEDS=1 includes the feeds.
dist-swift: rust
	$(UNIFFI)/assemble swift dist target/swift/dist/Unstale $(if $(FEEDS),,--no-default-features)
	mkdir -p dist
	tar -czf dist/unstale-swift-$(UNIFFI_VERSION).tar.gz -C target/swift/dist Unstale

bench-swift: rust
	.ci/need swift
	$(UNIFFI)/assemble swift dist target/swift/bench --no-default-features
	cp -pR $(UNIFFI)/swift/Sources/Benchmark target/swift/bench/Sources
	$(SWIFT) run --package-path target/swift/bench --configuration release Benchmark

test-redis: develop dist-node $(SQLITE_ADDON)
	.ci/need postgres redis kafka openssl
	cargo test --locked -p unstale-feeds -p unstale-cli --test redis
	$(BIN)/pytest tests/redis

# Repeats the faults of test_chaos.py for MINUTES, and watches each process's memory.
soak-nodes: develop dist-node $(NODE_TESTS)/node_modules
	.ci/need postgres redis ps
	SOAK_MINUTES=$(or $(MINUTES),20) $(BIN)/pytest --quiet tests/redis/soak.py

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

rust:
	@.ci/need rust

.venv/ready: tests/requirements.txt
	.ci/need python
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --requirement $<
	touch $@

clean:
	rm -rf .venv dist target node_modules bindings/node/dist $(NODE_TESTS)/node_modules
