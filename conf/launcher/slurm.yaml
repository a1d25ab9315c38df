# @package _global_
# One Slurm job for each sweep job. Needs the `slurm` extra and a folder that all nodes share.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  launcher:
    timeout_min: 240
    max_num_timeout: 3  # a job that runs out of time is queued again, and resumes
    cpus_per_task: 4
    mem_gb: 8
    nodes: ${oc.select:trainer.num_nodes,1}
    tasks_per_node: ${oc.select:trainer.devices,1}
