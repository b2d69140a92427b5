"""Checks of a simulator's runs: copies among them, and outputs that the shared kernel does not serve."""

import copy
from dataclasses import dataclass

import pandas as pd
import torch
from torch import Tensor

from ..data.trajectories import moments, nonzero, thin_to
from ..support.errors import NumericalError, collecting, warn
from . import fitting
from .marginal import Marginal

#: Two runs have the same inputs if those agree to this share of their range, as they do after rounding to float32.
SAME_INPUTS = 1e-6
#: Outputs are counts or categories, which repeat by chance, if this share of the runs equal one at other inputs.
CHANCE_TIES = 0.1


def copied_runs(x: Tensor, y: Tensor) -> Tensor:
    """(run,) whether each is a copy of an earlier one, in its inputs and in all its outputs."""
    values = y.nan_to_num(torch.inf) if y.sum().isnan() else y
    _, kinds, counts = thin_to(values.mT, 64).mT.cpu().unique(dim=0, return_inverse=True, return_counts=True)
    is_copy = torch.zeros(len(x), dtype=torch.bool)
    if len(counts) == len(x):
        return is_copy.to(x.device)
    places = (x / nonzero(x.amax(0) - x.amin(0))).cpu()
    ties = 0
    for rows in kinds.argsort(stable=True).split(counts.tolist()):
        if len(rows) > 1:
            is_near = torch.cdist(places[rows], places[rows], torch.inf) <= SAME_INPUTS
            first = rows[is_near.byte().argmax(1)]
            is_copy[rows] = (first != rows) & (values[rows] == values[first]).all(1).cpu()
            ties += int((first == rows).sum()) - 1
    return (is_copy & (ties <= CHANCE_TIES * len(x))).to(x.device)


def describe_copies(copies: Tensor) -> str:
    """Say how many runs are copies, and where the first is."""
    return f"{int(copies.sum())} run(s), the first in row {int(copies.byte().argmax())}, repeat others exactly."


def leave_one_out_scores(gp: Marginal, level: float) -> pd.DataFrame:
    """Tabulate each output's leave-one-out errors; see `PPGP.diagnostics`."""
    predicted = gp.leave_one_out()
    errors = gp.y - predicted.mean
    lower, upper = predicted.interval(level)
    rmse = errors.square().nanmean(0).sqrt()
    columns = {
        "rmse": rmse,
        "relative_error": rmse / nonzero(moments(gp.y)[1]),
        "coverage": ((lower <= gp.y) & (gp.y <= upper)).double().add(0 * errors).nanmean(0),
        "standardised_error": (errors / predicted.stddev).square().nanmean(0).sqrt(),
    }
    index = pd.Index(gp.output_names or range(gp.y.shape[1]), name="output")
    return pd.DataFrame({name: values.numpy(force=True) for name, values in columns.items()}, index)


@dataclass(frozen=True)
class KernelCheck:
    """When an output is said to need a kernel of its own. Errors are those of leave-one-out, over the output's spread.

    Attributes:
        material, unusual: a suspect's error passes the first, and the second times the others' median.
        suspects: the most that are fitted alone.
        gain: it is warned of if that fit divides its error by this much.
        noisy_gain: or by this much, if that fit finds noise in it that the others lack.
    """

    material: float = 0.01
    unusual: float = 2.0
    suspects: int = 3
    gain: float = 3.0
    noisy_gain: float = 1.2

    def _fitted_alone(self, gp: Marginal, output: int) -> Marginal:
        rows = gp.observed()[:, output]
        kernel = copy.deepcopy(gp.saved_settings()["kernel"])
        alone = gp.with_same_settings(gp.x[rows], gp.y[rows, output], kernel=kernel)
        fitting.fit(alone, 1, 30, nats=0.3, grid=fitting.QUICK_GRID)
        return alone.condition()

    def warn_of_misfits(self, gp: Marginal) -> None:
        """Fit the worst outputs alone, and warn of those that are then predicted far better."""
        if len(gp.active) < 2 or gp.mean is not None or gp.feature_map is not None or not fitting.hyperparameters(gp):
            return
        errors = _relative_errors(gp)[gp.active].cpu()
        ranked = errors.argsort(descending=True)
        is_suspect = errors > max(self.material, self.unusual * float(errors[ranked[1:]].median()))
        for number in ranked[is_suspect[ranked]][: self.suspects].tolist():
            output = int(gp.active[number])
            try:
                with collecting():
                    alone = self._fitted_alone(gp, output)
            except NumericalError:
                continue
            self._compare(gp, output, float(errors[number]), alone, int(is_suspect.sum()))

    def _compare(self, gp: Marginal, output: int, shared: float, alone: Marginal, suspects: int) -> None:
        own = float(_relative_errors(alone)[0])
        noise = float((alone.nugget * alone.output_deviations().square()).sqrt() / moments(alone.y)[1])
        has_noise = noise > own / 2 and not gp.has_own_nuggets and alone.nugget > 100 * gp.nugget
        if shared > own * (self.noisy_gain if has_noise else self.gain):
            name = output if gp.output_names is None else gp.output_names[output]
            remedy = "It has noise of its own, so set nugget='each'." if has_noise else "Fit it a PPGP of its own."
            others = (
                f" {suspects - 1} more output(s) are hard too; see `diagnostics`." if suspects > self.suspects else ""
            )
            warn(
                f"The shared kernel does not serve output {name!r}. Its leave-one-out error is {shared:.2g} of its "
                f"spread, and {own:.2g} when it is fitted alone. {remedy}{others}"
            )


def _relative_errors(gp: Marginal) -> Tensor:
    """(output,) the root mean square of the leave-one-out errors, over the output's standard deviation."""
    sizes = [
        torch.linalg.vector_norm(part.posterior.weights / part.posterior.held_out_precisions(), dim=0)
        / len(part.posterior.weights) ** 0.5
        for part in gp.parts()
    ]
    return gp.in_order(sizes) / nonzero(moments(gp.y)[1])
