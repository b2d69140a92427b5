"""Sequential Monte Carlo, against closed forms."""

import numpy as np
import pytest
import torch
from scipy import stats

from torchdyn_uq.inference.diagnostics import convergence
from torchdyn_uq.inference.mixtures import Modes, StudentMixture
from torchdyn_uq.inference.smc import SequentialMonteCarlo
from torchdyn_uq.inference.smc_moves import Points
from torchdyn_uq.support.random import RandomSource


def source(seed=0):
    return RandomSource(seed, torch.device("cpu"))


class Peaks:
    """A standard normal prior in three dimensions, times a mixture of Gaussians."""

    rows = 1
    is_hierarchy = False
    effort = 1.0

    def __init__(self, *peaks, modes=None):
        self.modes = modes
        self.peaks = peaks

    def sample_prior(self, count, rng):
        return Points(rng.normal((count, 3)), rng.normal((count, 1, 0)))

    def log_prior(self, points):
        return -points.shared.square().sum(1) / 2, points.own.sum(2)

    def log_likelihood(self, points, rows):
        parts = [np.log(weight) + stats.norm(at, sd).logpdf(points.shared).sum(1) for weight, at, sd in self.peaks]
        return torch.tensor(np.array(parts)).logsumexp(0)[:, None, None]

    def sharpen(self, points, weights, log_likelihood):
        return False

    def find_modes(self, starts, rows):
        return self.modes

    def masses(self):
        return np.array([weight * stats.norm(0, np.hypot(1, sd)).pdf(at) ** 3 for weight, at, sd in self.peaks])


@pytest.mark.parametrize("seed", range(3))
def test_separate_modes_get_their_weights_and_the_evidence_is_right(seed):
    target = Peaks((1.0, -0.8, 0.2), (0.4, 0.7, 0.12))
    particles, log_evidence, has_settled = SequentialMonteCarlo().sample(target, source(seed))
    masses = target.masses()
    assert float((particles.shared[:, 0] > 0.3).double().mean()) == pytest.approx(masses[1] / masses.sum(), abs=0.05)
    assert float(log_evidence.logsumexp(0)) - np.log(4) == pytest.approx(np.log(masses.sum()), abs=0.3)
    assert convergence(particles.shared.unflatten(0, (4, -1)))[0] < 1.05
    assert has_settled


@pytest.mark.parametrize(("width", "is_reached"), [(0.003, True), (1e-10, False)])
def test_a_narrow_mode_gets_its_weight_once_it_is_offered_or_else_is_missed_aloud(width, is_reached):
    one = torch.ones(1, 3, dtype=torch.float64)
    offered = Modes(3 * one, width**2 * torch.diag_embed(one), 0 * one[:, 0])
    target = Peaks((1.0, -0.8, 0.2), (2e5, 3.0, 0.002), modes=offered)
    particles, _, has_settled = SequentialMonteCarlo().sample(target, source())
    share = target.masses()[1] / target.masses().sum()
    assert float((particles.shared[:, 0] > 2).double().mean()) == pytest.approx(share * is_reached, abs=0.05)
    assert has_settled == is_reached


def test_islands_that_found_other_modes_disagree_and_are_pooled_by_their_evidence():
    target = Peaks((1.0, -0.5, 0.01), (1.0, 0.5, 0.01))
    sampler = SequentialMonteCarlo(particles=8, sweeps=(1, 2), final_sweeps=(1, 1), block=1)
    sampled = sampler.sample(target, source())
    assert convergence(sampled.particles.shared.unflatten(0, (4, -1)))[0] > 1.05
    pooled = sampler.pool(sampled._replace(log_evidence=torch.tensor([0.0, 0, 50, 0]).double()), source())
    assert torch.equal(pooled.shared, sampled.particles.shared[16:24].repeat_interleave(4, 0))


def test_it_gives_up_when_its_work_runs_out():
    assert SequentialMonteCarlo(most_work=5).sample(Peaks((1.0, 0.0, 1e-4)), source()) is None


def test_a_mixtures_moves_keep_any_target_as_it_is():
    rng = source()
    mixture = StudentMixture.fit(2 * rng.uniform((300, 2)).square() - 0.5, 3, rng)
    x = rng.normal((20_000, 2))
    for _ in range(30):
        new, odds = mixture.propose(x, rng)
        x = torch.where((rng.uniform(odds.shape).log() < odds + (x**2 - new**2).sum(1) / 2)[:, None], new, x)
    assert min(stats.kstest(column, "norm").pvalue for column in x.T) > 0.01
