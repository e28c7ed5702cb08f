"""The memory that marching in torch takes, and so how much of it may be done at once. Fused kernels need none of this.

Running out is no guide: on Windows a card that is full spills into the host's memory, and only crawls.
"""

from dataclasses import dataclass

_MEMORY_SHARE = 1 / 4  # of what is free, for the samples. The rays' lattice points may take as much again
_LONGEST_RAY = 2.0  # sides: more than the cube's diagonal, and as many steps as an unbounded ray has
_FEWEST_RAYS = 16


@dataclass(frozen=True)
class Footprint:
    """Bytes at the peak, rounded up. A field's and its kernels' add together."""

    rendered_sample: int = 0
    trained_sample: int = 0  # with its prepass, its gradients and the headroom of fixed buffers
    lattice_point: int = 0  # a place where a ray could have a sample

    def __add__(self, other: "Footprint") -> "Footprint":
        return Footprint(**{name: size + getattr(other, name) for name, size in vars(self).items()})

    def most_samples(self, free_bytes: int, training: bool) -> int:
        return int(_MEMORY_SHARE * free_bytes / (self.trained_sample if training else self.rendered_sample))

    def most_rays(self, free_bytes: int, step_length: float) -> int:
        """Even if all space is occupied."""
        return max(int(_MEMORY_SHARE * free_bytes * step_length / (_LONGEST_RAY * self.lattice_point)), _FEWEST_RAYS)


class TooManySamples(Exception):
    """These rays would take more samples than there is room for. Nothing large has been allocated yet."""
