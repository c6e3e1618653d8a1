# It calls the make targets of CONTRIBUTING.md. It has not yet been run on GitHub.
name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-latest
    strategy:
      fail-fast: false
      matrix:
        include:
          - { python: "3.11", targets: lint test docs test-wheel }
          - { python: "3.12", targets: test-no-torch }
          - { python: "3.13", targets: test-no-torch }
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      - name: Install torch without CUDA
        if: ${{ !contains(matrix.targets, 'no-torch') }}
        run: |
          python -m venv .venv
          pipx run uv pip install --python .venv --constraint constraints.txt --torch-backend cpu torch
      - run: make ${{ matrix.targets }}
