"""What a model says of itself, as stored in its file."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from nerfkiln.core.colour import Encoding
from nerfkiln.datasets.optics import Optics, check_probe
from nerfkiln.model.optics import Tracer
from nerfkiln.rendering.space import Space

FORMAT_VERSION = 1
KNOWN_FEATURES = ("contraction", "linear", "view_table", "optics")
SHORTEST_STEP = 1e-4


@dataclass(frozen=True, eq=False)
class Header:
    method: str
    shape: dict[str, Any]  # the method's own
    space: Space
    encoding: Encoding
    image_size: tuple[int, int]  # of the first training view
    viewpoints: np.ndarray  # (views, 3) the training cameras' world positions
    pixel_size: float  # of a training pixel on the subject, in scene units
    tracer: Tracer | None = None  # for its mirrors and glass

    def to_json(self, step: float) -> dict[str, Any]:
        used = (self.space.unbounded, self.encoding.linear, self.encoding.view_table is not None, self.tracer)
        return {
            "version": FORMAT_VERSION,
            "features": [name for name, is_used in zip(KNOWN_FEATURES, used, strict=True) if is_used],
            "method": self.method,
            "shape": self.shape,
            "centre": self.space.centre.tolist(),
            "side": self.space.side,
            "step": step,
            "exposure": self.encoding.exposure,
            "image_size": list(self.image_size),
            "pixel_size": self.pixel_size,
            **({"optics": self.tracer.optics.to_json()} if self.tracer else {}),
        }

    @staticmethod
    def from_json(fields: dict[str, Any], arrays: dict[str, np.ndarray]) -> tuple["Header", float]:
        """The header and the rendering step. Raises ValueError, TypeError or KeyError if anything is out of range."""
        features = fields["features"]
        x, y, z = (_number(value, "centre", -1e15, 1e15) for value in fields["centre"])
        space = Space(np.array([x, y, z]), _number(fields["side"], "side", 1e-15, 1e15), "contraction" in features)
        table = arrays["view_table"] if "view_table" in features else None
        if table is not None and (table.shape != (len(table),) * 3 + (3,) or len(table) < 2):
            raise ValueError("its view table is not a cube of colours")
        encoding = Encoding("linear" in features, _number(fields["exposure"], "exposure", -64, 64), table)
        width, height = (int(_number(value, "image size", 1, 1 << 16)) for value in fields["image_size"])
        viewpoints = arrays["viewpoints"]
        if viewpoints.ndim != 2 or viewpoints.shape[1] != 3 or not len(viewpoints):
            raise ValueError("its viewpoints are not points")
        pixel_size = _number(fields["pixel_size"], "pixel size", 1e-20, 1e15)
        tracer = None
        if "optics" in features:
            check_probe(arrays["probe"])
            if space.unbounded:
                raise ValueError("it is unbounded, yet has mirrors or glass")
            tracer = Tracer(Optics.from_json(fields["optics"], arrays["optics"]), arrays["probe"], space)
        shape = dict(fields["shape"])
        header = Header(fields["method"], shape, space, encoding, (width, height), viewpoints, pixel_size, tracer)
        return header, _number(fields["step"], "step", SHORTEST_STEP, 1)


def _number(value: object, name: str, lowest: float, highest: float) -> float:
    if not isinstance(value, int | float) or not lowest <= value <= highest or not math.isfinite(value):
        raise ValueError(f"its {name} is not a number from {lowest:g} to {highest:g}")
    return float(value)
