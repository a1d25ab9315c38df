# Keyword arguments of Lightning's Trainer. Add any other with +trainer.<name>=<value>.
max_epochs: ???  # set by the budget
accelerator: auto
devices: 1
num_nodes: 1
strategy: auto
precision: 32-true
gradient_clip_val: null
enable_progress_bar: null  # null shows it on a terminal only
