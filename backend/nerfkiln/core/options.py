"""What the user asks of a training run."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from nerfkiln.core.errors import KilnError, brief
from nerfkiln.core.reading import MaskChoice

BlockChoice = Literal["auto", "on", "off"]

_LARGEST_BUDGET = 1e12  # the kernels count its samples in 64 bits
_SWITCH = {"on": True, "true": True, "yes": True, "1": True, "off": False, "false": False, "no": False, "0": False}


@dataclass(frozen=True)
class TrainOptions:
    """Give at most one budget. With none, a new run takes a minute and a resumed one finishes its own."""

    seconds: float | None = None
    steps: int | None = None
    samples: int | None = None
    method: str = "hashgrid"
    method_options: dict[str, str] = field(default_factory=dict)  # as the user typed them
    seed: int = 0
    downscale: float | None = None  # None suits the size to the device and the budget
    use_depth: bool = True
    refine_poses: bool = False
    wild: bool = False  # exposure varies, and things pass by
    masks: MaskChoice = "auto"  # a resumed run keeps its model's `Reading`
    blocks: BlockChoice = "auto"  # a resumed run stays as its model is
    block_size: float | None = None  # in scene units. None suits it to the detail
    # The blocks that a resumed run trains afresh. Each is named by its number from 1, a point, or a box's corners.
    rebake: list[list[float]] = field(default_factory=list)

    def __post_init__(self) -> None:
        if len(self._budgets()) > 1:
            raise KilnError("Give one budget: seconds or steps, not both.")
        for unit, amount in self._budgets():
            if not 0 < amount <= _LARGEST_BUDGET:
                raise KilnError(f"The number of {unit} must be more than 0 and at most 10^12, not {brief(amount)}.")
        if self.downscale is not None and not 1 <= self.downscale < math.inf:
            raise KilnError(f"The downscale must be 1 or more, not {self.downscale}.")
        if self.block_size is not None and not 0 < self.block_size < math.inf:
            raise KilnError(f"The size of a block must be more than 0, not {self.block_size}.")
        if self.block_size is not None and self.blocks == "off":
            raise KilnError("A size of block was given, but blocks are off. Give one or the other.")
        for name in self.rebake:
            if len(name) not in (1, 3, 6) or not all(map(math.isfinite, name)):
                raise KilnError(f"{brief(name)} names no block. Give its number, a point, or the two corners of a box.")
        if not 0 <= self.seed < 1 << 63:
            raise KilnError(f"The seed must be from 0 to 2^63, not {self.seed}.")

    @property
    def budget(self) -> tuple[str, float] | None:
        return next(iter(self._budgets()), None)

    def _budgets(self) -> list[tuple[str, float]]:
        given = {"seconds": self.seconds, "steps": self.steps, "samples": self.samples}
        return [(unit, amount) for unit, amount in given.items() if amount is not None]


def choice(options: dict[str, str], name: str, default: str, choices: Sequence[str]) -> str:
    value = str(options.get(name, default)).lower()
    if value not in choices:
        raise KilnError(f"The option {name} cannot be {value!r:.60}. Choose from {', '.join(choices)}.")
    return value


def switch(options: dict[str, str], name: str, default: bool) -> bool:
    value = str(options.get(name, default)).lower()
    if value not in _SWITCH:
        raise KilnError(f"The option {name} cannot be {value!r:.60}. Choose on or off.")
    return _SWITCH[value]


def whole_number(options: dict[str, str], name: str, default: int, least: int, most: int) -> int:
    value = str(options.get(name, default))
    if not (value.isdecimal() and len(value) < 10 and least <= int(value) <= most):
        raise KilnError(f"The option {name} cannot be {value!r:.60}. Give a whole number from {least} to {most}.")
    return int(value)
