"""How good a method's voltages are. Nothing here trusts what the method says of itself."""

from dataclasses import dataclass

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.evaluation.settings import TOLERANCE
from gnn_lse.grid.network import Network
from gnn_lse.grid.scenarios import Scenarios, mismatch

OUTLIER_MISMATCH = 100.0  # p.u., the paper's threshold
_SAME_ROOT = 1e-3  # p.u. between phasors; solutions to 1e-8 differ by far less, even near collapse


@dataclass(frozen=True)
class ScenarioErrors:
    """One value per scenario."""

    vm: Array  # mean over supplied buses, p.u.
    va: Array  # the same, degrees
    phasor: Array  # largest distance from the reference, p.u.
    dp: Array  # largest mismatch, p.u.
    dq: Array
    balance: Array  # mean over supplied buses of sqrt(dP^2 + dQ^2), p.u.

    @property
    def mismatch(self) -> Array:
        return np.maximum(self.dp, self.dq)

    @property
    def finite(self) -> Array:
        return np.isfinite(self.mismatch) & np.isfinite(self.phasor)


def scenario_errors(
    network: Network, scenarios: Scenarios, voltage: Array, reference: Array
) -> ScenarioErrors:
    """Compare (scenarios, buses) phasors with the reference solution and with the power balance."""
    voltage = np.asarray(voltage, np.complex128)
    with np.errstate(all="ignore"):
        power = mismatch(network, scenarios, voltage)
        voltage = voltage[:, network.supplied]
        reference = reference[:, network.supplied]
        return ScenarioErrors(
            vm=np.abs(np.abs(voltage) - np.abs(reference)).mean(axis=1),
            va=np.abs(np.angle(voltage * reference.conj(), deg=True)).mean(axis=1),  # wrapped
            phasor=np.abs(voltage - reference).max(axis=1),
            dp=np.abs(power.real).max(axis=1),
            dq=np.abs(power.imag).max(axis=1),
            balance=np.abs(power[:, network.supplied]).mean(axis=1),
        )


def summarise_errors(found: ScenarioErrors) -> dict[str, float | None]:
    """Averages are over the finite scenarios; shares and counts are over all of them."""
    finite = found.finite
    solved = finite & (found.mismatch <= TOLERANCE)

    def mean(values: Array) -> float | None:
        # Dividing first keeps a diverged but finite iterate from overflowing the sum.
        return float((values[finite] / finite.sum()).sum()) if finite.any() else None

    return {
        "vm_mae": mean(found.vm),
        "va_mae_deg": mean(found.va),
        "max_dp": mean(found.dp),
        "max_dq": mean(found.dq),
        "power_balance": mean(found.balance),
        "within_tol": float(solved.mean()),
        "scenarios": len(finite),
        "failed": int((~finite).sum()),
        "outliers": int((finite & (found.mismatch > OUTLIER_MISMATCH)).sum()),
        "wrong_root": int((solved & (found.phasor > _SAME_ROOT)).sum()),
    }
