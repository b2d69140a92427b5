"""How the errors of a PP-GP's outputs move together: a correlation of low rank, plus a diagonal.

Under the model, the whitened residuals of the runs are independent draws from the outputs' covariance. There are few
of them, so their sample correlation is trusted only as far as each predicts the others. The rest is independent.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..data.trajectories import nonzero

#: The cost of a joint density grows as the square of the rank.
MOST_FACTORS = 32
#: No output is so well explained by the others that less than this share of its variance is its own.
LEAST_OWN = 1e-8
#: The outputs are taken in blocks of about so many values.
BLOCK_VALUES = 2**21


class OutputCorrelation(NamedTuple):
    """factors @ factorsᵀ + diag(own), with a diagonal of ones.

    Attributes:
        factors, own: (output, factor) and (output,).
    """

    factors: Tensor
    own: Tensor

    def dense(self) -> Tensor:
        """(output, output) the whole matrix."""
        return self.factors @ self.factors.mT + torch.diag(self.own)

    def mix(self, shared: Tensor, private: Tensor) -> Tensor:
        """Correlate standard normal values, (..., factor) and (..., output)."""
        return torch.addcmul(shared @ self.factors.mT, private, self.own.sqrt())


def _held_out_shares(values: Tensor, outputs: int) -> Tensor:
    """Shrink the sample correlation towards the identity, as far as generalised cross-validation says.

    Args:
        values: (run,) the eigenvalues of the residuals' inner products, where each output has unit length.

    Returns:
        (run,) for each eigenvector, the share of a held-out run's error along it that the other runs do not explain.
    """
    runs = len(values)
    log_odds = torch.linspace(math.log(LEAST_OWN), 7, 100, dtype=values.dtype, device=values.device)
    shrinkage = log_odds.sigmoid()[:, None]
    signal = (1 - shrinkage) * values * runs / (runs - 1)
    leverage = (signal / (signal + shrinkage)).mean(1)
    spare = (shrinkage / (signal + shrinkage)).mean(1)
    squares = leverage / spare * (runs - 1) / (1 - shrinkage[:, 0])
    volume = (signal / shrinkage).log1p().sum(1) + outputs * shrinkage[:, 0].log() + spare.log()
    best = (squares + volume).argmin()
    return shrinkage[best] / (signal[best] + shrinkage[best]) / spare[best]


def estimate_correlation(residuals: Tensor, degrees: int) -> OutputCorrelation:
    """Estimate it from (run, output) whitened residuals, which have so many degrees of freedom and are overwritten."""
    lengths = torch.linalg.vector_norm(residuals, dim=0)
    unit = residuals.div_(nonzero(lengths))
    values, vectors = (part.flip(-1)[..., :degrees] for part in torch.linalg.eigh(unit @ unit.mT))
    shares = _held_out_shares(values.clamp_min(0), int((lengths > 0).sum())).clamp_max(1)
    blocks = unit.split(max(1, BLOCK_VALUES // len(unit)), 1)
    own = torch.cat([(block.mT @ (vectors * shares)).square().sum(1) for block in blocks])
    # The outputs' own variance is spread over all the eigenvalues, and is no part of a factor.
    signal = 1 - (own.sum() / len(values) + LEAST_OWN) / values.clamp_min(LEAST_OWN)
    rank = max(1, min(MOST_FACTORS, int((signal > 0).sum())))
    loadings = unit.mT @ vectors[:, :rank]
    own = own.maximum(1 - loadings.square().sum(1)).clamp(LEAST_OWN, 1)
    loadings *= signal[:rank].clamp_min(LEAST_OWN).sqrt()
    return OutputCorrelation(loadings * ((1 - own) / nonzero(loadings.square().sum(1))).sqrt()[:, None], own)
