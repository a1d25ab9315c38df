defaults:
  - _self_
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

data:
  samples: ???  # set by the budget
  batch_size: 128
  split: [0.7, 0.15, 0.15]
  load_range: [0.0, 2.0]  # each bus's load, as a multiple of nominal
  level_range: [1.0, 1.0]  # one more factor, on all loads of a scenario
  independent_q: false
  scale_generation: false
  outage_shares: [1.0, 0.0, 0.0]  # intact, N-1, N-2; in training and validation
  gen_outage_share: 0.0  # of those outages, the share that hits a generator
  impedance_spread: 0.0  # each branch's r and x lie within this fraction of the case's
  dispatch: fixed  # or opf: the optimum, with the costs shuffled among the units
  path: null  # a scenario table or a gridfm-datakit folder, to use in place of sampling
  labeller: pypower  # or compiled
  labels: true  # false leaves the training part unsolved
  seed: 0  # apart from the run's, so that a sweep shares one dataset
  cache_dir: outputs/cache
  workers: null  # processes that label; null is every core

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
