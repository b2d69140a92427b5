"""What a search spares itself, and what it must still try."""

import numpy as np
import pytest
import torch

import torchdyn_uq as uq
from tests.helpers import normal_tensor
from torchdyn_uq.data.inputs import as_trajectories
from torchdyn_uq.selection.folds import Folds, Trial
from torchdyn_uq.selection.search import Effort, Search

NOISE = as_trajectories(normal_tensor(0, 100, 1))[0]


class Shifted(uq.Transition):
    def __init__(self, bias):
        super().__init__()
        self.bias = bias

    def forward(self, window, control):
        return torch.full_like(window[:, -1], self.bias), torch.ones_like(window[:, -1])


class Guess(uq.Candidate):
    """White noise, with a bias."""

    def __init__(self, label, bias, minor=(), final=None):
        self.label, self.bias, self.minor, self.final = label, bias, minor, final

    family = property(lambda self: self.label[0])
    name = property(lambda self: self.label)

    def fit(self, data, parent):
        return Shifted(self.bias)

    def minor_variants(self, data, fitted):
        return self.minor

    def finals(self):
        return [self.final or self]


@pytest.mark.parametrize(("rivals_bias", "is_refined"), [(0.0, False), (1.0, True)])
def test_a_family_is_refined_only_if_no_other_does_as_well(rivals_bias, is_refined):
    search = Search(Folds.of(NOISE, 10, 4), Effort(budget=10, gap=1.0, lead=0.05), seed=0)
    costly = Guess("a", 0.0, [Guess("a, minor", 0.5)], Guess("a, final", 0.0))
    finalists = search.finalists(search.screen([Guess("b", rivals_bias), costly]))
    assert ("a, minor" in search.entries) == is_refined
    assert {entry.name for entry in finalists} == ({"a, final", "b"} if is_refined else {"b"})


def test_two_costly_families_that_tie_both_go_on():
    search = Search(Folds.of(NOISE, 10, 4), Effort(budget=10, gap=1.0, lead=0.05), seed=0)
    leaders = search.screen([Guess(name, 0.0, final=Guess(f"{name}, final", 0.0)) for name in "ab"])
    assert len(search.finalists(leaders)) == 2


def test_shortened_folds_share_their_refits_and_origins_with_the_whole():
    folds, refits = Folds.of(NOISE, 5, 8), {}
    short = Trial(folds.shortened(2), lambda rows: Shifted(0.0), refits=refits)
    whole = Trial(folds, None, refits=refits)
    assert all(a is b for a, b in zip(short.parts, whole.parts, strict=True))
    others = Trial(Folds.of(NOISE, 3, 8), None, refits=refits)
    assert [len(part.origin.state) for part in others.parts] == [3] * 5


def tried(y, kind):
    return any(name.startswith(kind) for name in uq.AutoForecaster(effort="quick").fit(y).leaderboard.index)


def test_a_season_gets_a_gp_map_only_if_it_is_nonlinear(rng):
    assert not tried(np.sin(np.pi / 6 * np.arange(200)) + 0.3 * rng.normal(size=200), "GP map")
    banded = [0.3]  # chaos that alternates between two bands, and so has a season of two rows
    for _ in range(199):
        banded.append(3.65 * banded[-1] * (1 - banded[-1]))
    assert tried(np.array(banded), "GP map: 1 lag")


def test_a_direct_model_is_tried_unless_the_dynamics_can_be_iterated(rng):
    assert tried(rng.normal(size=(150, 2)), "direct GP")
    assert not tried(uq.systems.lorenz63(400, 0.05), "direct GP")


def test_small_counts_are_scored_as_they_will_be_reported(rng):
    y = np.stack([rng.poisson(0.5, 100), rng.poisson(100, 100), rng.normal(size=100)], 1)
    folds = Folds.of(as_trajectories(y)[0], 5, 2)
    samples = (folds.truth.nan_to_num() - 0.3).expand(4, -1, -1, -1)
    misses = (folds.as_reported(samples) - folds.truth).nanmean((0, 1, 2))
    np.testing.assert_allclose(misses, [0.0, -0.3, -0.3])
