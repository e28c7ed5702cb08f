"""The parts of a place that are in memory."""

from collections.abc import Callable
from typing import Protocol

from nerfkiln.interface import DensityField, RayCaster
from nerfkiln.scene.space import GRID

_BESIDE_THE_STATE = 2 * GRID**3  # bytes: the occupancy grid, unpacked, and the kernels' workspaces
_BESIDE_A_TRIANGLE = 220  # bytes, in the tree that rays search


class Part(RayCaster, DensityField, Protocol):
    pass


class PartCache:
    """Loads a part when it is first asked for. Beyond `most_bytes`, those that were used longest ago are dropped."""

    def __init__(self, load: Callable[[str], Part], most_bytes: int) -> None:
        self.most_bytes = most_bytes
        self.loads = 0
        self.live: dict[str, Part] = {}  # in training. They are in no file, so they stay until they are taken out
        self._load = load
        self._held: dict[str, tuple[Part, int]] = {}  # with their bytes, the last used last

    def __getitem__(self, digest: str) -> Part:
        if digest in self.live:
            return self.live[digest]
        entry = self._held.pop(digest, None)
        if entry is None:
            part = self._load(digest)
            tensors = part.state().tensors
            tree = _BESIDE_A_TRIANGLE * len(tensors.get("scenery.triangles", ()))
            entry = part, _BESIDE_THE_STATE + tree + sum(tensor.nbytes for tensor in tensors.values())
            self.loads += 1
            while self._held and self.bytes + entry[1] > self.most_bytes:
                del self._held[next(iter(self._held))]
        self._held[digest] = entry
        return entry[0]

    @property
    def held(self) -> list[str]:
        return list(self._held)

    @property
    def bytes(self) -> int:
        return sum(size for _, size in self._held.values())

    def clear(self) -> None:
        self._held.clear()
