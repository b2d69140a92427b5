"""How many exponentials some runs hold, and where the search for their rates starts."""

import math
from dataclasses import dataclass

import scipy
import torch
from torch import Tensor

from ...data.trajectories import thin_to
from ...linear.svd import Rank, decompose
from ...support.errors import InputError
from .exponentials import EXACT, Exponents, LevenbergMarquardt, Projection, Runs


def _on_whole_steps(times: Tensor, values: Tensor) -> Tensor:
    """Interpolate (time, score) values to every whole step that their times span."""
    grid = times[0] + torch.arange(int(times[-1] - times[0] + 1e-9) + 1, dtype=times.dtype, device=times.device)
    after = torch.searchsorted(times, grid).clamp(1, len(times) - 1)
    share = (grid - times[after - 1]) / (times[after] - times[after - 1])
    return values[after - 1] + share[:, None] * (values[after] - values[after - 1])


@dataclass(frozen=True)
class ModeSearch:
    """It starts from DMD on long windows. It then drops the modes that chance explains, and adds any that are left.

    Attributes:
        window_values: about how many values a window has, if the runs are long enough.
        most_modes, rows_for_a_mode: with an open rank, there are at most so many modes, and so many rows for each.
        additions: how often modes are sought in the residuals.
        chance: the probability that noise alone passes for a mode, at any frequency.
    """

    optimiser: LevenbergMarquardt
    window_values: int = 160
    most_modes: int = 64
    rows_for_a_mode: int = 3
    additions: int = 4
    chance: float = 1e-3

    def first_rates(self, runs: Runs, values: Tensor, rank: Rank, most: int) -> Exponents:
        """Estimate rates from the leading singular vectors of a Hankel matrix, which averages the noise away."""
        each = zip(runs.times, values.real if runs.is_real else values, runs.seen, strict=True)
        series = [_on_whole_steps(times[seen], rows[seen]) for times, rows, seen in each if seen.sum() > 1]
        scores = values.shape[2]
        longest = max(map(len, series))
        fewest = math.ceil((rank if isinstance(rank, int) else 1) / scores)
        delays = max(fewest, min(self.window_values // scores, longest // (scores + 1)), min(2, longest - 1))
        span = min(longest - 1, max(delays, longest // 3))
        offsets = thin_to(torch.arange(span, device=values.device), delays)
        windows = [rows.unfold(0, span, 1)[..., offsets].flatten(1) for rows in series if len(rows) > span]
        svd = decompose(torch.cat(windows), rank, quiet=True)
        parts = svd.left[:, :most].split([len(each) for each in windows])
        before, after = torch.cat([part[:-1] for part in parts]), torch.cat([part[1:] for part in parts])
        return Exponents.of_operator(torch.linalg.pinv(before) @ after, is_even=runs.is_even)

    def _threshold(self, runs: Runs, modes: int) -> float:
        """Return what a deviance must pass, for so many modes to be more than the best of noise's own."""
        unknowns = modes * (len(runs.times) * runs.scores.shape[2] + 1) * (1 if runs.is_real else 2)
        return float(scipy.special.chdtri(unknowns, self.chance / int(runs.seen.sum())))

    @staticmethod
    def _deviance(fewer: Projection, more: Projection) -> float:
        """Return twice the log likelihood ratio of two fits, with Bartlett's correction."""
        gain = torch.linalg.slogdet(fewer.covariance)[1] - torch.linalg.slogdet(more.covariance)[1]
        gain += len(more.covariance) * math.log(fewer.degrees_of_freedom / more.degrees_of_freedom)
        return more.degrees_of_freedom * float(gain) * (1 if more.runs.is_real else 2)

    def strengths(self, fit: Projection) -> Tensor:
        """(mode,) each mode's Wald statistic at the fitted rates, as a multiple of what noise alone could reach."""
        variances = fit.solver.abs().square().sum(2)
        statistics = ((fit.coefficients @ fit.whitener).abs().square().sum(2) / variances.clamp_min(1e-300)).sum(0)
        runs, partners = fit.runs, fit.exponents.partners
        if partners is None:
            return 2 * statistics / self._threshold(runs, 1)
        is_alone = partners == torch.arange(len(partners), device=partners.device)
        return torch.where(is_alone, statistics / self._threshold(runs, 1), 2 * statistics / self._threshold(runs, 2))

    def _without_weakest(self, fit: Projection) -> Projection | None:
        """Drop the weakest mode or pair, if the others can make up for it."""
        strengths = self.strengths(fit)
        group = fit.exponents.group_of(int(strengths.argmin()))
        if group.all():
            return None
        others = fit.exponents.select((~group).nonzero()[:, 0])
        if strengths.min() < 1:
            return Projection(fit.runs, others)
        fewer = self.optimiser.fit(fit.runs, others)
        return fewer if self._deviance(fewer, fit) < self._threshold(fit.runs, int(group.sum())) else None

    def _pruned(self, fit: Projection) -> Projection:
        pruned = fit
        while (fewer := self._without_weakest(pruned)) is not None:
            pruned = fewer
        return fit if pruned is fit else self.optimiser.fit(fit.runs, pruned.exponents)

    def _with_more(self, fit: Projection, most: int) -> Projection | None:
        """Add the modes that the residuals show, or at least their leading pair."""
        room = most - len(fit.exponents)
        if room < 1 or fit.residuals.abs().max() < 100 * EXACT:
            return None
        white = fit.residuals @ fit.whitener
        found = self.first_rates(fit.runs, white, "auto", room)
        found = found if len(found) > 1 else self.first_rates(fit.runs, white, 2, room)
        return self.optimiser.fit(fit.runs, fit.exponents.joined(found))

    def of_open_rank(self, runs: Runs) -> Projection:
        """Fit as many modes as stand out from the noise."""
        most = max(2, min(self.most_modes, int(runs.seen.sum(1).max()) // self.rows_for_a_mode))
        _require_rows(runs, most)
        fit = self._pruned(self.optimiser.fit(runs, self.first_rates(runs, runs.scores, "auto", most)))
        for _ in range(self.additions):
            more = self._with_more(fit, most)
            more = None if more is None or self._deviance(fit, more) < self._threshold(runs, 1) else self._pruned(more)
            if more is None or self._gain(fit, more) < 1:
                break
            fit = more
        return fit

    def _gain(self, old: Projection, new: Projection) -> float:
        """Return the deviance between two fits, less what chance would give the further modes."""
        further = len(new.exponents) - len(old.exponents)
        return self._deviance(old, new) - (self._threshold(old.runs, further) if further > 0 else 0.0)

    def of_rank(self, runs: Runs, rank: int) -> Projection:
        """Fit so many modes. If the first search wastes some on noise, the residuals give them a second start."""
        _require_rows(runs, rank)
        fit = self.optimiser.fit(runs, self.first_rates(runs, runs.scores, rank, rank))
        if self.strengths(fit).min() >= 1:
            return fit
        pruned = self._pruned(fit)
        room = len(fit.exponents) - len(pruned.exponents)
        if not room or pruned.residuals.abs().max() < 100 * EXACT:
            return pruned
        found = self.first_rates(runs, pruned.residuals @ pruned.whitener, room, room)
        again = self.optimiser.fit(runs, pruned.exponents.joined(found))
        return again if self._deviance(fit, again) > 0 else fit


def _require_rows(runs: Runs, modes: int) -> None:
    longest = int(runs.seen.sum(1).max())
    needed = modes + math.ceil(modes / runs.scores.shape[2]) + 1
    if longest < needed:
        raise InputError(
            f"Too few rows: OptDMD with {modes} modes needs a run of at least {needed} complete rows, and the longest "
            f"has {longest}. Give more rows or a lower rank. For many short runs, use DMD."
        )
