#!/usr/bin/env bash
# Sets up, then runs the tests. Arguments go to pytest: scripts/test.sh tests/powerflow -k outage
source "$(dirname "$0")/setup.sh"
# The tests start many processes, which should not each compile the source again.
OMP_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= exec python -m pytest --numprocesses 2 --dist worksteal "$@"
