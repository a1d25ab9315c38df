defaults:
  - _self_
  - refine: all
  - evaluation: default
  - logger: csv
  - launcher: null

model_file: ???  # a run's model.safetensors, its folder, or `pretrained`
unseen: null  # for a model that works on any grid: score it on these, as in [my.raw,ieee300]
case_path: null  # where the model's grid file is now, if it has moved
plugin: null  # a module to import first, for a network of your own

data:  # the other data settings come from the model file
  cache_dir: outputs/cache
  workers: null
  path: null  # where its table or data set is now, if that has moved
  # Other ranges to score it on; null keeps training's. The last two are of task=opf.
  level_range: null
  load_range: null
  cost_range: null
  availability_range: null

hydra:
  job:
    name: evaluate
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S}_evaluate
  sweep:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S}_evaluate
    subdir: ${job_folder:${hydra.overrides.task}}
  job_logging:
    formatters:
      plain:
        format: "%(message)s"
    handlers:
      console:
        formatter: plain
  help:
    app_name: gnn-lse evaluate
    header: Evaluate a trained model again, on its own grid and test split.
    footer: |
      Example: gnn-lse evaluate model_file=RUN/model.safetensors -m refine=lse,nr5
      --hydra-help lists Hydra's own flags.
