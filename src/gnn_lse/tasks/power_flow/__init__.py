"""The paper's task: predict the voltages of a power flow.

Start with `module`, the LightningModule. `loss` has the paper's loss, `callbacks` the moving weights of its
terms, and `data` the DataModule, whose scenarios come from `splits`. `many_grids` trains and scores one model
on several grids. `task` joins them for `train.py`. `scoring` compares the trained model with the methods that
use no learning, and `report` shows the result.
"""
