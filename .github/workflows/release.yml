# Builds and tests what a release consists of, and keeps it as an artifact of the run. It publishes nothing.
name: release

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

jobs:
  linux:
    runs-on: ubuntu-24.04
    strategy:
      fail-fast: false
      matrix:
        target: [dist, test, test-posix, test-pages, test-musl, test-arm64, check-macos]
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-java@v4
        with: { distribution: temurin, java-version: "25" }
      - uses: actions/setup-python@v5
        with:
          python-version: |
            3.11
            3.12
            3.13
      - run: make ${{ matrix.target }}
      - if: matrix.target == 'dist'
        uses: actions/upload-artifact@v4
        with: { name: dist, path: dist/, if-no-files-found: error }

  macos:
    runs-on: macos-15
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-java@v4
        with: { distribution: temurin, java-version: "25" }
      - uses: actions/setup-python@v5
        with: { python-version: "3.13" }
      # Before the GNU tools are there, since a user has none.
      - run: make install PREFIX=build/prefix
      - name: Install the tools that the tests call
        run: |
          brew install bash coreutils gnu-sed gnu-tar grep lmdb maven rsync zstd
          for tool in coreutils gnu-sed gnu-tar grep; do
            echo "$(brew --prefix "$tool")/libexec/gnubin" >>"$GITHUB_PATH"
          done
      - run: make --keep-going test
