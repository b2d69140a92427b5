"""The fast CPU path for predictions under the default kernel, the product Matérn 5/2.

With f(d) = (1 + d + d²/3) e⁻ᵈ, one input's correlation is f(|a − b|) = min(f(a − b), f(b − a)), and
each of those is a matrix of rank 3 in a and b. So a block of correlations takes two thin matrix
products and a minimum for each input, and no exponential.
"""

from collections.abc import Callable, Iterator
from functools import cache, cached_property, reduce

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from .kernels import Correlation
from .linalg import Posterior

#: The expansion of (a − b)² cancels, so it serves only where scaled training inputs are within this of their centre.
WIDEST = 3.0
#: Queries are held within this, where the correlation is below 1e-80, so that no factor overflows.
FARTHEST = 200.0
#: Correlations for each thread and block: enough to hide the cost of a call, and few enough to stay in cache.
TILE = 200_000
#: The inverse factor is triangular, and is applied in strips of this many rows to skip most of its zeros.
STRIP = 128
#: The compiled loop is unrolled over the inputs, so it takes at most this many.
COMPILED_INPUTS = 16


def _both_signs(x: Tensor) -> Tensor:
    """(point, input) as (input, sign, point)."""
    columns = x.mT.contiguous()
    return torch.stack([columns, -columns], 1)


def _fused(a: Tensor, rise: Tensor, fall: Tensor, b: Tensor, weights: Tensor | None) -> Tensor:
    """The same correlations, or their weighted sums, in the form that compiles to one loop."""
    product = a.new_ones(())
    for axis in range(len(a)):
        r = (a[axis, :, None] - b[0, axis]).abs()
        decay = torch.minimum(rise[axis, :, None] * b[2, axis], fall[axis, :, None] * b[1, axis])
        product = product * (1 + r * (1 + r * (1 / 3))) * decay
    return product if weights is None else (product * weights).sum(1, keepdim=True)


@cache
def _compiled() -> Callable[..., Tensor]:
    return torch.compile(_fused, dynamic=True)


class Separable:
    """One posterior's predictions, without gradients."""

    def __init__(self, kernel: Correlation, posterior: Posterior) -> None:
        self.kernel, self.posterior = kernel, posterior
        b = _both_signs(kernel.scaled(posterior.features))
        rise = b.exp()
        self.right = torch.stack([rise * (1 - b + b.square() / 3), rise * (1 - 2 * b / 3), rise / 3], 2)
        self.plain = torch.stack([b[:, 0], rise[:, 0], rise[:, 1]])

    @classmethod
    def of(cls, kernel: object, posterior: Posterior) -> "Separable | None":
        """None where this path does not apply."""
        if type(kernel) is not Correlation or not kernel.product or kernel.family != "matern52":
            return None
        return cls(kernel, posterior) if kernel.scaled(posterior.features).abs().max() <= WIDEST else None

    @cached_property
    def _strips(self) -> list[Tensor]:
        """The nonzero part of each strip of L⁻¹. Solving from the right keeps L⁻¹ L close to the identity."""
        factor = self.posterior.factor
        inverse = solve_triangular(factor, torch.diag(torch.ones_like(factor[0])), upper=False, left=False)
        return [inverse[k : k + STRIP, : k + STRIP].contiguous() for k in range(0, len(factor), STRIP)]

    @cached_property
    def _weights_and_trend(self) -> Tensor:
        """(output + term, point)."""
        posterior = self.posterior
        return torch.cat([posterior.weights.mT, solve_triangular(posterior.factor.mT, posterior.q, upper=True).mT])

    def _scaled(self, features: Tensor) -> Tensor:
        return self.kernel.scaled(features).clamp_(-FARTHEST, FARTHEST)

    def _run_compiled(self, a: Tensor, weights: Tensor | None) -> Tensor:
        a = a.mT.contiguous()
        return _compiled()(a, a.exp(), a.neg().exp(), self.plain, weights)

    def _blocks(self, features: Tensor, compiled: bool) -> Iterator[Tensor]:
        """Correlations (thread, row, point), each valid until the next. Rows past the last query are padding."""
        size = self.right.shape[-1]
        threads = max(1, min(torch.get_num_threads(), len(features) * size // 2**15))
        blocks = -(-len(features) // (threads * max(16, TILE // size)))
        rows = -(-len(features) // (threads * blocks))
        a = torch.nn.functional.pad(self._scaled(features), (0, 0, 0, blocks * threads * rows - len(features)))
        if compiled:
            yield from (self._run_compiled(part, None).unflatten(0, (threads, rows)) for part in a.chunk(blocks))
            return
        a = _both_signs(a)
        fall = a.neg().exp_()
        linear = fall * a
        left = torch.stack([fall, linear, linear * a], 2).unflatten(3, (blocks, threads, rows))
        right = self.right.flatten(0, 1)[:, None].expand(-1, threads, -1, -1).unbind()
        product, first, second = a.new_empty(3, threads, rows, size)
        # As a batch, each thread writes the rows that it goes on to read.
        for block in left.flatten(0, 1).permute(2, 0, 3, 4, 1):
            sides = block.unbind()
            for k in range(0, len(sides), 2):
                target = torch.bmm(sides[k], right[k], out=first if k else product)
                target.clamp_max_(torch.bmm(sides[k + 1], right[k + 1], out=second))
                if k:
                    product.mul_(first)
            yield product

    def kriged(self, features: Tensor, compiled: bool) -> Tensor:
        """(point, output) the predictive mean less its trend."""
        weights, compiled = self.posterior.weights, compiled and features.shape[1] <= COMPILED_INPUTS
        if compiled and weights.shape[1] == 1:
            return self._run_compiled(self._scaled(features), weights.flatten())
        return torch.cat([block.flatten(0, 1) @ weights for block in self._blocks(features, compiled)])[: len(features)]

    def local(self, features: Tensor, basis: Tensor, compiled: bool) -> tuple[Tensor, Tensor]:
        """`kriged`, and (point,) the paper's K* without the nugget."""
        sums, explained = [], []
        for block in self._blocks(features, compiled and features.shape[1] <= COMPILED_INPUTS):
            sums.append(self._weights_and_trend @ block.flatten(0, 1).mT)
            parts = (strip.expand(len(block), -1, -1).bmm(block.mT[:, : strip.shape[1]]) for strip in self._strips)
            explained.append(reduce(torch.add, (part.square_().sum(1) for part in parts)).flatten())
        kriged, trend = torch.cat(sums, 1).mT[: len(features)].tensor_split([self.posterior.weights.shape[1]], 1)
        u = solve_triangular(self.posterior.r, basis, upper=True, left=False) - trend
        return kriged, (1 - torch.cat(explained)[: len(features)]).clamp_min(0) + u.square().sum(1)
