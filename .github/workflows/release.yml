# Builds and checks every platform's packages. A tag such as v1.2.3 also publishes them.
# It has not been run yet: see docs/releasing.md.
name: Release

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  # The whole suite, and the packages that are the same everywhere.
  portable:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - uses: actions/setup-node@v5
        with:
          node-version: 20
      - name: Check that the tag is the version
        if: github.ref_type == 'tag'
        run: test "$GITHUB_REF_NAME" = "v$(node -p 'require("./package.json").version')"
      - run: rustup toolchain install 1.95 --profile default && rustup default 1.95
      - run: make test
      - run: make dist
      - uses: actions/upload-artifact@v4
        with:
          name: dist-portable
          path: |
            dist/*
            !dist/*.whl
            !dist/*.tgz

  native:
    strategy:
      matrix:
        # The oldest Linux image, since the addon needs the glibc that it was built on.
        os: &platforms [ubuntu-22.04, ubuntu-22.04-arm, macos-15, macos-15-intel, windows-2025]
    runs-on: ${{ matrix.os }}
    env:
      # Links the C runtime in on Windows, where Node does not bring one.
      CARGO_TARGET_X86_64_PC_WINDOWS_MSVC_RUSTFLAGS: -Ctarget-feature=+crt-static
    steps:
      - run: git config --global core.symlinks true
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: |
            3.10
            3.11
            3.12
            3.13
            3.14
      - uses: actions/setup-node@v5
        with:
          node-version: 20
      - run: rustup toolchain install 1.95 --profile minimal && rustup default 1.95
      - name: Build the addon
        run: npm ci
      - name: Build the wheels
        uses: PyO3/maturin-action@v1
        with:
          rust-toolchain: "1.95"
          manylinux: 2_28
          args: --locked --out dist --interpreter 3.10 3.11 3.12 3.13 3.14
      - name: Run the example from a wheel
        run: |
          python -m pip install --no-index --find-links dist unstale
          python examples/orders --seconds 1
      - uses: actions/upload-artifact@v4
        with:
          name: dist-wheels-${{ matrix.os }}
          path: dist/*.whl
      - uses: actions/upload-artifact@v4
        with:
          name: addon-${{ matrix.os }}
          path: bindings/node/dist/*.node

  tarball:
    needs: native
    runs-on: ubuntu-24.04
    env:
      UNSTALE_ADDONS: ${{ github.workspace }}/addons
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-node@v5
        with:
          node-version: 20
      - uses: actions/download-artifact@v5
        with:
          pattern: addon-*
          merge-multiple: true
          path: addons
      - run: make dist-node
      - uses: actions/upload-artifact@v4
        with:
          name: dist-tarball
          path: dist/*.tgz

  install-tarball:
    needs: tarball
    strategy:
      matrix:
        os: *platforms
    runs-on: ${{ matrix.os }}
    steps:
      - uses: actions/checkout@v5
        with:
          path: source
      - uses: actions/setup-node@v5
        with:
          node-version: 20
      - uses: actions/download-artifact@v5
        with:
          name: dist-tarball
      - run: |
          npm init --yes
          npm install ./*.tgz
          cp source/tests/release/main-job.mjs .
          node main-job.mjs

  publish:
    if: github.ref_type == 'tag'
    needs: [portable, install-tarball]
    runs-on: ubuntu-24.04
    environment: release
    permissions:
      contents: write
      id-token: write
    steps:
      - uses: actions/checkout@v5
      # Trusted publishing needs npm 11.5 or later.
      - uses: actions/setup-node@v5
        with:
          node-version: 24
      - uses: actions/download-artifact@v5
        with:
          pattern: dist-*
          merge-multiple: true
          path: dist
      # The crates go first, since cargo builds them all before it uploads any.
      - run: cargo publish --workspace --locked
        env:
          CARGO_REGISTRY_TOKEN: ${{ secrets.CARGO_REGISTRY_TOKEN }}
      - run: mkdir python-packages && cp dist/*.whl dist/unstale-[0-9]*.tar.gz python-packages
      - uses: pypa/gh-action-pypi-publish@release/v1
        with:
          packages-dir: python-packages
      - run: npm publish ./dist/*.tgz
      - run: find dist -maxdepth 1 -type f -exec gh release create "$GITHUB_REF_NAME" --generate-notes {} +
        env:
          GH_TOKEN: ${{ github.token }}
