defaults:
  - data
  - case: ieee33
  - budget: laptop
  - task: power_flow
  - launcher: null
  - _self_

out: ???  # a new folder, or that of an unfinished set
jobs: 1  # how many jobs of a sweep share the shards
job: 0  # which of them this is, as in: -m 'job=range(8)' jobs=8

data:
  unseen_share: 0.0  # of task=opf: the share of the branches that never open

hydra:
  job:
    name: generate
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S}_generate
  job_logging:
    formatters:
      plain:
        format: "%(message)s"
    handlers:
      console:
        formatter: plain
      file:
        delay: true  # so that no log file is made
    root:
      handlers: [console]
  help:
    app_name: gnn-lse generate
    header: Draw and solve scenarios, and write them as a data set in gridfm-datakit's layout.
    footer: |
      Example: gnn-lse generate case=ieee118 task=opf data.samples=300000 out=sets/ieee118
      --hydra-help lists Hydra's own flags.
