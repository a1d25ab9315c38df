defaults:
  - _self_
  - refine: all
  - evaluation: default
  - logger: csv
  - launcher: null

model_file: ???  # a run's model.safetensors, or its folder
case_path: null  # where the model's grid file is now, if it has moved
plugin: null  # a module to import first, for a network of your own

data:  # the other data settings come from the model file
  cache_dir: outputs/cache
  workers: null
  path: null  # where its gridfm-datakit folder is now, if that has moved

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
