"""The table of frequencies, growth rates and amplitudes that every model of the DMD family gives."""

import math
from typing import NamedTuple

import pandas as pd
import scipy
import torch
from torch import Tensor

#: How many posterior draws the intervals are read from.
SPECTRUM_DRAWS = 2000


class Modes(NamedTuple):
    """Draws of some modes, or a single estimate. A mode keeps its place from one draw to the next.

    Attributes:
        rates: (draw, mode) complex logarithms of the one-step eigenvalues.
        amplitudes: (draw, mode) the length of each one's part of the first snapshot.
        turns: (mode,) for real data: 1 for the upper mode of a conjugate pair, −1 for the lower, and 0 for any other.
    """

    rates: Tensor
    amplitudes: Tensor
    turns: Tensor


def modes_of(operators: Tensor, offsets: Tensor, starts: Tensor, readout: Tensor | None, row: int) -> Modes:
    """Decompose draws of z' = z @ operator + offset, and match each draw's modes to those of the mean operator.

    Args:
        operators, offsets, starts: (draw, rank, rank), (draw, rank) and (draw, rank) the first state.
        readout: (rank, column) from z to a snapshot, or None for the identity.
        row: the number of the row that the first state shows. Lasting modes are traced back from there to row 0.
    """
    operators, offsets, starts = operators.cpu(), offsets.cpu(), starts.cpu()  # CUDA would take each draw in turn
    centre = torch.linalg.eigvals(operators.mean(0))
    values, vectors = torch.linalg.eig(operators.mT)
    start, offset = (torch.linalg.pinv(vectors) @ torch.stack([starts, offsets], 2).to(vectors.dtype)).unbind(2)
    free = start - torch.where(offset == 0, 0, offset / (1 - values))
    free = free / values.abs().clamp_min(0.5 ** (1 / max(row, 1))) ** row
    gram = None if readout is None else (readout.conj() @ readout.mT).to(vectors)
    lengths = (vectors.conj() * (vectors if gram is None else gram @ vectors)).sum(1).real.clamp_min(0).sqrt()
    costs = (centre[:, None] - values[:, None]).abs().square().numpy(force=True)
    order = torch.tensor([scipy.optimize.linear_sum_assignment(cost)[1].tolist() for cost in costs])
    values = values.gather(1, order)
    angles = centre.angle() + (values * torch.polar(torch.ones_like(centre.real), -centre.angle())).angle()
    angles = angles if operators.is_complex() else values.angle().abs() * torch.where(centre.imag < 0, -1, 1)
    turns = centre.imag.sign() * (not operators.is_complex())
    return Modes(torch.complex(values.abs().log(), angles), (free.abs() * lengths).gather(1, order), turns)


def spectrum_table(modes: Modes, dt: float, level: float) -> pd.DataFrame:
    """Tabulate the medians of some draws, with their central intervals. A conjugate pair is one oscillation."""
    shown = modes.turns >= 0
    quantities = {
        "frequency": modes.rates.imag / (2 * math.pi * dt),
        "growth_rate": modes.rates.real / dt,
        "amplitude": modes.amplitudes * (1 + modes.turns.abs()),
    }
    ends = {"": 0.5} | ({"_lower": (1 - level) / 2, "_upper": (1 + level) / 2} if len(modes.rates) > 1 else {})
    columns = {
        name + end: draws[:, shown].cpu().quantile(share, 0, interpolation="nearest").numpy()
        for name, draws in quantities.items()
        for end, share in ends.items()
    }
    table = pd.DataFrame(columns).sort_values(["frequency", "growth_rate"], ascending=[True, False], ignore_index=True)
    return table.rename_axis("mode")
