seed: 42
ckpt_path: null
data:
  samples: 40
  batch_size: 16
  split:
  - 0.9
  - 0.05
  - 0.05
  load_range:
  - 0.85
  - 1.15
  level_range:
  - 0.8
  - 1.1
  independent_q: false
  scale_generation: false
  outage_shares:
  - 0.5
  - 0.5
  - 0.0
  gen_outage_share: 0.0
  impedance_spread: 0.0
  dispatch: fixed
  path: null
  labeller: pypower
  labels: false
  seed: 0
  cache_dir: cache
  workers: null
  unseen_share: 0.2
optimizer:
  lr: 0.003
  weight_decay: 0.0
  warmup: 0.3
  patience: 40
trainer:
  max_epochs: 4
  accelerator: auto
  devices: 1
  num_nodes: 1
  strategy: auto
  precision: 32-true
  gradient_clip_val: 0.03
  enable_progress_bar: null
case:
  name: ieee9
  path: null
budget: laptop
task: dispatch
loss:
  weight: 3.0
  voltage_weight: 10.0
  huber_delta: 0.01
evaluation:
  suites:
  - test
  - n1
  scenarios: 2
  pypower_scenarios: 1
  seed: 0
  threads: 1
model:
  name: gnn_dispatch
  _target_: gnn_lse.models.dispatch.DispatchGNN
  hidden: 4
  rounds: 2
  summary: 2
  head: 4
refine:
  methods:
  - lse
  - chord
  - nr5
  - nr
  lse_iterations: 3
  lse_tol: null
  chord_iterations: 100
  nr_iterations: 20
logger:
  name: csv
