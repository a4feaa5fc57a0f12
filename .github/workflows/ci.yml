name: CI
on: [push, pull_request]
permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - uses: actions/setup-node@v4
        with:
          node-version: 20
      - run: rustup toolchain install
      # The tests make network namespaces and a small file system.
      - run: sudo --preserve-env env PATH="$PATH" HOME="$HOME" .ci/run

  dependencies-and-api:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
        with:
          # The API check reads the released commit.
          fetch-depth: 0
      - run: rustup toolchain install
      - run: make deny public-api
