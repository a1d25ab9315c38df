#!/usr/bin/env bash
# Sets up, then trains and evaluates. Arguments are Hydra overrides: scripts/run.sh case=ieee118 seed=1
source "$(dirname "$0")/setup.sh"
exec python train.py "$@"
