"""The samples of one ray of an instance, for the viewport to draw and plot."""

from typing import Any

import numpy as np

from nerfkiln.core.geometry import transform_points
from nerfkiln.model import Model
from nerfkiln.protocol.layers import NerfInstance
from nerfkiln.server.instances import instance_view


def probe_ray(model: Model, instance: NerfInstance) -> dict[str, Any]:
    """The ray through the middle of the instance's picture. Places, distances and density are the scene's."""
    camera = instance.camera
    middle = np.array([[camera.width / 2, camera.height / 2]])
    view, _ = instance_view(model, instance, camera)
    ray, _ = view.rays(middle)
    seen = model.edited(instance.regions).at(view.options.time)
    found = seen.trace(ray.origins[0], ray.directions[0], ray.near[0], ray.far[0])
    origin, direction = (each[0] for each in camera.rays(middle))
    points = transform_points(instance.matrix, found.points)
    columns = {
        "points": points,
        "distances": (points - origin) @ direction,
        "density": found.density / np.linalg.norm(instance.matrix[:3, :3] @ ray.directions[0]),
        "transmittance": found.transmittance,
        "weights": found.weights,
        "origin": origin,
    }
    return {name: np.nan_to_num(values).tolist() for name, values in columns.items()}
