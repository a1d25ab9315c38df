#!/usr/bin/env bash
# Creates .venv and installs the project with the tested versions. Sourced by run.sh, test.sh and .ci/run.
#   PYTHON=python3.12  chooses the interpreter
#   GPU=1              installs PyPI's default torch build in place of the CPU one
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

if [ ! -x .venv/bin/pip ]; then
    python=${PYTHON:-python3}
    "$python" -c 'import sys; sys.exit(not (3, 11) <= sys.version_info[:2] < (3, 14))' ||
        { echo "gnn-lse needs Python 3.11 to 3.13; choose one with PYTHON=..." >&2; exit 2; }
    "$python" -m venv .venv
fi
export PATH="$PWD/.venv/bin:$PATH"

wanted="$PWD ${GPU:-0} $(cat pyproject.toml constraints.txt | cksum)"
if [ "$(cat .venv/installed 2>/dev/null)" != "$wanted" ]; then
    torch=$(grep '^torch==' constraints.txt)
    # On Linux, PyPI's torch brings gigabytes of CUDA. Look for the CPU build where pip already looks, then
    # at PyTorch's own index.
    if [ "${GPU:-0}" != 1 ] && [ "$(uname)" = Linux ]; then
        pip install --quiet --no-deps "$torch+cpu" 2>/dev/null ||
            pip install --quiet --no-deps --retries 1 --index-url https://download.pytorch.org/whl/cpu "$torch" ||
            echo "No CPU build of torch was found; installing the default one." >&2
    fi
    echo "Installing into .venv ..." >&2
    pip install --quiet --constraint constraints.txt --editable '.[dev]'
    echo "$wanted" > .venv/installed
fi
