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
  independent_q: false
  scale_generation: false
  outage_shares:
  - 1.0
  - 0.0
  - 0.0
  labels: true
  seed: 0
  cache_dir: cache
  workers: null
loss:
  objective: composite
  penalty: huber
  huber_delta: 1.0
  weights:
    pq: 0.1
    v: 0.1
    slack: 0.1
  adaptive: true
  beta: 0.9
  ratio: scaled
  max_weight: 1.0
optimizer:
  lr: 0.01
  weight_decay: 0.01
  warmup: 0.3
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
model:
  name: gnn_pinn
  _target_: gnn_lse.models.gnn.EdgeGNN
  hidden: 4
  edge_hidden: 2
  dropout: 0
  target_scaling: per_bus
refine:
  methods:
  - chord
  lse_iterations: 3
  lse_tol: null
  chord_iterations: 100
  nr_iterations: 20
evaluation:
  suites: test
  scenarios: 100
  pypower_scenarios: 1
  seed: 0
  threads: 1
logger:
  name: csv
