name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v6
        with:
          # The compatibility tests take the released commit from history, and skip without it.
          fetch-depth: 0
          persist-credentials: false
      - run: .ci/run

  # The whole suite drives Linux's programs, so these run the part that needs only Python.
  other-systems:
    strategy:
      fail-fast: false
      matrix:
        os: [macos-15, windows-2025]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 15
    env:
      PYTHONUTF8: "1"
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          # The oldest that is supported, which on Windows has the coarse clock.
          python-version: "3.11"
      - run: python -m pip install . hypothesis pytest pytest-asyncio pytest-timeout
      - run: >-
          python -m pytest tests/net/test_systems.py tests/net/test_leaving.py
          tests/net/state/test_values.py tests/net/state/test_budgets.py
