name: kind

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v7
        with:
          persist-credentials: false
      - uses: actions/setup-python@v7
        with:
          python-version: "3.11"
      - uses: helm/kind-action@v1
        with:
          version: v0.33.0
          install_only: true
      - run: make test-kind
      - uses: actions/upload-artifact@v7
        if: failure()
        with:
          name: kind-logs
          path: build/kind-logs
