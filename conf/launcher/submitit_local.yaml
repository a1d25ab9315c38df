# @package _global_
# Rehearses launcher=slurm on this machine, with every job at once. Needs the `slurm` extra.
defaults:
  - override /hydra/launcher: submitit_local

hydra:
  launcher:
    timeout_min: 240
