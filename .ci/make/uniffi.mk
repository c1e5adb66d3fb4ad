# The Kotlin and Swift packages.

.PHONY: lint-kotlin format-kotlin test-kotlin dist-kotlin bench-kotlin swift-soon lint-swift \
	format-swift test-swift dist-swift bench-swift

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
