"""How work is cut up for a device."""

from torch import Tensor

#: A GPU is kept busy only by blocks that are so many times those which stay in the CPU's cache.
LARGER_BLOCKS = 64


def block_values(like: Tensor, on_cpu: int) -> int:
    """The size of a block of work on a tensor's device, given the best size for the CPU."""
    return on_cpu if like.is_cpu else LARGER_BLOCKS * on_cpu
