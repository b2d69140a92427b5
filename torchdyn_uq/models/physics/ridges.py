"""Draws that follow the ridges of a posterior.

Where the GP can make up for a parameter, the Laplace approximation trades one for the other along a straight line. The
field is not linear in the parameter's z, so far along that line the two no longer cancel. Each draw is
therefore bent back to the ridge, by a regression on what the linearisation missed. That moves the GP's weights
freely, and the parameters only a little.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...gp import regression
from ...inference import kalman
from ...support.random import RandomSource
from .gauss_newton import Fit
from .linearisation import Linearised, linearise
from .problem import Guess, Problem


@dataclass(frozen=True)
class Bending:
    """How many draws are made, and how they are checked.

    Attributes:
        rows: the most that the regression takes.
        values: draws are bent in batches of about this many rows in all.
        freedom: how far a parameter is expected to move, in its posterior standard deviations.
        misfit: a draw is dropped if what is still missed adds this share to its χ², and more than chance would.
        least_kept: the share of the draws that is kept in any case.
    """

    draws: int = 1000
    rows: int = 2400
    values: int = 300_000
    passes: int = 2
    freedom: float = 0.3
    misfit: float = 0.1
    least_kept: float = 0.2

    def sample(self, problem: Problem, fit: Fit, rng: RandomSource) -> tuple[Tensor, Tensor]:
        """Draws (draw, unknown + column) of the Laplace approximation, and what to add to their unknowns."""
        whole = problem
        guess = fit.guess[:1]
        changes = rng.normal((self.draws, fit.root.shape[2])) @ fit.root[0].mT
        noise = guess.noise + fit.noise_sd[:1] * rng.normal((self.draws, guess.noise.shape[1]))
        points = torch.cat([guess.unknowns + changes, noise], 1)
        kept = torch.ones_like(changes[0], dtype=torch.bool)
        if problem.y.shape[1] > self.rows:
            kept[problem.own.stop : problem.parameters] = False
            changes = changes[:, kept]
            problem, guess = problem.thin_rows(guess, self.rows, 12)
        model = linearise(problem, guess)
        filtered = kalman.filter_all(model.transitions, model.observations)
        design = model.responses(filtered)[0][0] / fit.inflation[0].sqrt()
        bent = [
            self._bent(problem, guess, model, filtered, design, fit, batch)
            for batch in changes.split(max(1, self.values // problem.y.shape[1]))
        ]
        found, misfits = map(torch.cat, zip(*bent, strict=True))
        bends = found.new_zeros(self.draws, len(kept)).masked_scatter(kept, found)
        limit = misfits.quantile(self.least_kept).clamp_min(max(2 * changes.shape[1], self.misfit * problem.y.numel()))
        is_kept = (misfits <= limit) & whole.log_prior(points[:, : len(kept)] + bends).isfinite()
        return points[is_kept], bends[is_kept]

    def _bent(
        self,
        problem: Problem,
        guess: Guess,
        model: Linearised,
        filtered: kalman.Filtered,
        design: Tensor,
        fit: Fit,
        changes: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """The bends of some changes (draw, unknown), and the χ² of what they leave. Draws are the filter's columns."""
        plain = problem.parameters
        seen = model.observations.seen[..., None]
        prior = torch.cat([self.freedom**2 * changes[:, :plain].square().mean(0), fit.prior[0]])
        bends = 0 * changes
        missed = 0 * model.transitions.offset, 0 * model.observations.y
        for _ in range(self.passes):
            change = changes + bends
            offset, y = model.effects(change.mT[None])
            linear = model.transitions._replace(offset=offset + missed[0]), model.observations._replace(y=y + missed[1])
            shifts = kalman.smooth(*linear, kalman.filter_again(*linear, filtered)).states.mean
            states = guess.states + shifts[:, 0].permute(2, 0, 1) * problem.system.state_scale
            defects, errors = problem.residuals(replace(guess, states=states, unknowns=guess.unknowns + change))
            expected = model.transitions.offset + model.transitions.matrix @ shifts.roll(1, 0) - shifts + offset
            expected_y = model.observations.y - model.observations.matrix @ shifts + y
            missed = (
                defects.permute(1, 2, 0)[:, None] - expected,
                (errors.permute(1, 2, 0)[:, None] - expected_y) * seen,
            )
            white = (
                kalman.filter_means(
                    model.transitions._replace(offset=missed[0]),
                    model.observations._replace(y=missed[1]),
                    filtered.updates,
                )[2].flatten(0, 2)
                / fit.inflation[0].sqrt()
            )
            bends = -regression.regress(design, white.nan_to_num(0.0, 0.0, 0.0), prior).mean.mT if len(prior) else bends
        return bends, (white + design @ bends.mT).square().sum(0).nan_to_num(1e300, 1e300)
