# Copy to .github/workflows/. It lints `infra/` and marks findings on the pull request and in code scanning.
name: Key policies

on:
  pull_request:
  push:
    branches: [main]

permissions:
  contents: read
  security-events: write

jobs:
  lint:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      # Set the repository variable to git+URL@COMMIT of your copy. keygrove is not published on PyPI.
      - run: pip install "$KEYGROVE_SOURCE"
        env:
          KEYGROVE_SOURCE: ${{ vars.KEYGROVE_SOURCE }}
      - name: Lint
        run: keygrove lint infra --account 111122223333 --format github
      - name: Write SARIF
        if: ${{ !cancelled() }}
        continue-on-error: true  # the step above has already failed the job for any errors
        run: keygrove lint infra --account 111122223333 --format sarif > keygrove.sarif
      - uses: github/codeql-action/upload-sarif@v4
        if: ${{ !cancelled() }}
        with:
          sarif_file: keygrove.sarif
