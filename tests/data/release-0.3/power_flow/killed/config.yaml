seed: 42
ckpt_path: null
data:
  samples: 40
  batch_size: 16
  split:
  - 0.7
  - 0.15
  - 0.15
  load_range:
  - 0.0
  - 2.0
  level_range:
  - 1.0
  - 1.0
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
optimizer:
  lr: 0.01
  weight_decay: 0.01
  warmup: 0.3
  patience: 3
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
budget: paper
task: power_flow
loss:
  objective: composite
  penalty: huber
  huber_delta: 1.0
  residual_scale: 100.0
  weights:
    pq: 0.1
    v: 0.1
    slack: 0.1
  adaptive: true
  beta: 0.9
  ratio: raw
  max_weight: null
evaluation:
  suites:
  - test
  - n1
  scenarios: 2
  pypower_scenarios: 1
  seed: 0
  threads: 1
model:
  name: gnn_pinn
  _target_: gnn_lse.models.gnn.EdgeGNN
  layers: 3
  hidden: 4
  edge_hidden: 2
  dropout: 0
  residual: false
  bfloat16: true
  target_scaling: pooled
refine:
  methods:
  - chord
  lse_iterations: 3
  lse_tol: null
  chord_iterations: 100
  nr_iterations: 20
logger:
  name: csv
