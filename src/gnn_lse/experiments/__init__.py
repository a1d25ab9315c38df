"""The jobs of `train.py` and `gnn-lse evaluate`: from Hydra's config to a finished run folder.

Start with `train_job`, which shows a job's steps in order. `settings` checks the config, `cases` loads its
grids, `components` builds the user's `_target_` keys, and `initial_weights` serves `init`. `scoring` ends
every job, and `tracking` connects it to W&B. `hydra_app` is the way in from the command line.
"""
