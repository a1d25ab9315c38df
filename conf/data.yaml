# The keys that `train` and `generate` share.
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
  path: null  # a scenario table or a stored data set, to use in place of sampling
  labeller: pypower  # or compiled
  labels: true  # false leaves the training part unsolved
  seed: 0  # apart from the run's, so that a sweep shares one dataset
  cache_dir: outputs/cache
  workers: null  # processes that label; null is every core
