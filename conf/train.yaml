defaults:
  - _self_
  - data
  - trainer: default
  - refine: all
  - evaluation: default
  - case: ieee33
  - budget: laptop
  - task: power_flow
  - model: gnn_pinn
  - logger: csv
  - launcher: null
  - experiment: null

seed: 42  # of the weights, the batch order and dropout
init: null  # start from the weights of a run, a model file or `pretrained`
ckpt_path: null  # resume from this checkpoint; a run folder's own is found without it

optimizer:
  lr: 1e-2  # the peak of the one-cycle schedule
  weight_decay: 0.01
  warmup: 0.3  # share of the steps before the peak
  patience: 40  # validations; null never stops early

hydra:
  job:
    name: train
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S}_${job_folder:${hydra.overrides.task}}
  sweep:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S}_sweep
    subdir: ${job_folder:${hydra.overrides.task}}
  job_logging:
    formatters:
      plain:
        format: "%(message)s"
    handlers:
      console:
        formatter: plain
  help:
    app_name: gnn-lse train
    header: Train a model, evaluate it and print the table.
    footer: |
      Example: gnn-lse train case=ieee118 model=gnn_pinn -m seed=42,123,1024
      --hydra-help lists Hydra's own flags.
