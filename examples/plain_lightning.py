"""Train the paper's network in a plain Lightning Trainer, with no Hydra.

python examples/plain_lightning.py [EPOCHS]
"""

import sys

import pytorch_lightning as pl
import torch

import gnn_lse
from gnn_lse.models import EdgeGNN, save_model
from gnn_lse.training import EMALossWeights, PowerFlowDataModule, PowerFlowModule


def main(epochs=50, samples=4000):
    pl.seed_everything(42)
    grid = gnn_lse.load_case("ieee33")
    module = PowerFlowModule(EdgeGNN(grid))
    data = PowerFlowDataModule(grid, samples=samples)

    trainer = pl.Trainer(max_epochs=epochs, callbacks=[EMALossWeights()], default_root_dir="outputs")
    trainer.fit(module, data)
    trainer.test(module, data)

    # A checkpoint holds all that is needed to build the module again.
    restored = PowerFlowModule.load_from_checkpoint(trainer.checkpoint_callback.best_model_path)
    voltage = torch.cat(trainer.predict(restored, data))
    print(f"Predicted {len(voltage)} scenarios. The lowest voltage is {voltage.abs().min():.3f} p.u.")

    # The solver refines the model's prediction until it is exact.
    save_model("outputs/ieee33.safetensors", module.model)
    result = gnn_lse.Solver(grid, model="outputs/ieee33.safetensors").solve(pd=1.2 * grid.pd)
    print(f"After refinement, the mismatch is {result.mismatch[0]:.0e} p.u.")
    return result


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
