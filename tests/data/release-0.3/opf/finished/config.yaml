seed: 42
ckpt_path: null
data:
  samples: 40
  batch_size: 16
  split:
  - 0.8
  - 0.05
  - 0.15
  load_range:
  - 0.85
  - 1.15
  level_range:
  - 0.5
  - 1.1
  independent_q: false
  scale_generation: false
  outage_shares:
  - 1.0
  - 0.0
  - 0.0
  gen_outage_share: 0.0
  impedance_spread: 0.0
  dispatch: fixed
  path: null
  labeller: pypower
  labels: true
  seed: 0
  cache_dir: cache
  workers: null
  cost_range:
  - 1.0
  - 1.0
  variable_share: 0.0
  availability_range:
  - 0.3
  - 1.0
  unseen_share: 0.2
optimizer:
  lr: 0.006
  weight_decay: 0.0
  warmup: 0.1
  patience: 40
trainer:
  max_epochs: 4
  accelerator: auto
  devices: 1
  num_nodes: 1
  strategy: auto
  precision: 32-true
  gradient_clip_val: null
  enable_progress_bar: null
case:
  name: ieee9
  path: null
budget: laptop
task: opf
loss:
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
  name: gnn_opf
  _target_: gnn_lse.models.opf.OPFGNN
  hidden: 4
  rounds: 1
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
