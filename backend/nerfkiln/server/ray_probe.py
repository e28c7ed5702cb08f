"""The samples of one ray of a layer, for the viewport to draw and plot."""

from typing import Any

import numpy as np

from nerfkiln.model import Model
from nerfkiln.protocol.layers import NerfInstance


def probe_ray(model: Model, layer: NerfInstance) -> dict[str, Any]:
    """The ray through the middle of the layer's picture. Places, distances and density are the scene's."""
    camera = layer.camera
    origin, direction = (each[0] for each in camera.rays(np.array([[camera.width / 2, camera.height / 2]])))
    to_model = np.linalg.inv(layer.matrix)
    heading = to_model[:3, :3] @ direction
    stretch = float(np.linalg.norm(heading))  # the model's units in one of the scene's
    length_per_depth = stretch / (direction @ -camera.pose[:3, 2] if camera.has_z_depth else 1)
    start = to_model[:3, :3] @ origin + to_model[:3, 3] + heading / stretch * layer.near * length_per_depth
    seen = model.edited(layer.regions).at(camera.time or 0)
    found = seen.trace(start, heading, far=max(layer.far - layer.near, 0) * length_per_depth)
    columns = {
        "points": found.points @ layer.matrix[:3, :3].T + layer.matrix[:3, 3],
        "distances": (found.distances + layer.near * length_per_depth) / stretch,
        "density": found.density * stretch,
        "transmittance": found.transmittance,
        "weights": found.weights,
        "origin": origin,
    }
    return {name: np.nan_to_num(values).tolist() for name, values in columns.items()}
