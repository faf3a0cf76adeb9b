# The README's commands, on each system.
name: tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  tests:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
        python: ["3.11", "3.13"] # PyMC 5 and PyMC 6
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    defaults:
      run:
        shell: bash
    env:
      ACTIVATE: ${{ matrix.os == 'windows-latest' && '.venv/Scripts/activate' || '.venv/bin/activate' }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - name: Install
        run: |
          python -m venv .venv
          source "$ACTIVATE"
          python -m pip install -e ".[dev]"
      - name: Run the demo
        run: |
          source "$ACTIVATE"
          bayes-allometry demo -o demo
      # The report test looks for a browser by this name. It skips on macOS and Windows, and must not skip here.
      - name: Check for a browser
        if: runner.os == 'Linux'
        run: google-chrome --version
      # The real data are not in the repository. With CI set, their tests would fail instead of skipping.
      - name: Test
        run: |
          source "$ACTIVATE"
          unset CI
          python -m pytest -n 2
          python -m pytest -n 2 -m slow
