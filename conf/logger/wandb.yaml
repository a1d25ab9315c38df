name: wandb
project: gnn-lse
entity: null
tags: []
offline: false  # with no login the run is offline anyway
