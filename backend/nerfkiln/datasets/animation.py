"""What an animated capture says of its time, and of the two parts of its subject.

Opaque surfaces whose topology holds are *carried*: `Motion` says where each of their points is at any time. All else is
*loose*: fur, smoke, partial alpha, and whatever is remeshed. If a subject has both, each training view is also rendered
as two layers, and its picture is the loose layer over the carried one.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nerfkiln.core.validation import numbers

_LAST_FRAME = 1 << 21  # beyond Blender's


@dataclass(frozen=True, eq=False)
class Animation:
    frames: tuple[int, int]  # Blender's, at the times 0 and 1
    fps: float
    has_carried: bool = False
    has_loose: bool = True
    loose_bounds: np.ndarray | None = None  # (2, 3) round all that is loose, at any time

    @property
    def frame_time(self) -> float:
        """From one frame to the next."""
        return 1 / max(self.frames[1] - self.frames[0], 1)

    def to_json(self) -> dict[str, Any]:
        bounds = None if self.loose_bounds is None else self.loose_bounds.tolist()
        return {**vars(self), "frames": list(self.frames), "loose_bounds": bounds}

    @staticmethod
    def from_json(fields: Any) -> "Animation":
        """Raises ValueError if anything is out of range."""
        try:
            first, last = map(int, numbers(fields["frames"], (2,), -_LAST_FRAME, _LAST_FRAME, "animation's frames"))
            fps = float(numbers(fields["fps"], (), 1e-6, 1e10, "animation's fps"))
            has_carried, has_loose = (fields[key] is True for key in ("has_carried", "has_loose"))
            bounds = fields["loose_bounds"]
        except (TypeError, KeyError, OverflowError) as error:
            raise ValueError("its animation lacks a part") from error
        bounds = None if bounds is None else numbers(bounds, (2, 3), name="animation's loose_bounds")
        has_no_room = bounds is not None and (np.diff(bounds, axis=0).min() < 0 or not np.ptp(bounds, axis=0).any())
        if last < first or has_no_room or not (has_carried or has_loose):
            raise ValueError("its animation is empty")
        return Animation((first, last), fps, has_carried, has_loose, bounds)
