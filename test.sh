#!/usr/bin/env bash
# Sets itself up, lints, checks types, and tests the built wheel.
# Arguments go to pytest, as in: ./test.sh -k kn5
set -euo pipefail
cd "$(dirname "$0")"
source experiments/environment.sh
install_wheel .venv-test test

ruff check .
ruff format --check .
mypy

# Away from the checkout, `import snmjax` can find only what the wheel holds.
outside=$(mktemp -d)
trap 'rm -rf "$outside"' EXIT
cp -R README.md pyproject.toml colab configs docs experiments tests "$outside"
cd "$outside"
if (($# == 0)); then
  # pyctcdecode needs an older NumPy, and so an environment of its own.
  (cd "$OLDPWD" && install_wheel .venv-ctc test-ctc && cd "$outside" &&
    pytest --quiet tests/pyctcdecode_test.py)
fi
pytest --quiet --numprocesses=2 "$@"
