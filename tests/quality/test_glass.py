"""A paperweight: the patterned ball, off centre in a sphere of glass, against Snell's and Fresnel's laws."""

import functools
from dataclasses import replace

import numpy as np
import OpenEXR

from tests.quality import marble
from tests.quality.commands import trained_score

IOR = 1.5
INNER = {"centre": np.array([0.3, 0.0, 0.1]), "radius": 0.55}
SURROUNDINGS = np.array([0.2, 0.3, 0.5])  # the same from every side
SIZE = 48


def fresnel_and_refracted(directions, normals, ratio):
    """The reflected share, and the way on. Normals face the rays; `ratio` is the index ahead over that behind."""
    cos_in = -(directions * normals).sum(-1, keepdims=True)
    cos_out = np.sqrt((1 - (1 - cos_in**2) / ratio**2).clip(0))
    across = (cos_in - ratio * cos_out) / (cos_in + ratio * cos_out)
    along = (ratio * cos_in - cos_out) / (ratio * cos_in + cos_out)
    return (across**2 + along**2) / 2, directions / ratio + (cos_in / ratio - cos_out) * normals


def paperweight(origins, directions):
    lengths = marble.meet_sphere(origins, directions)
    is_hit = np.isfinite(lengths)
    points = origins[is_hit] + lengths[is_hit, None] * directions[is_hit]  # on a unit sphere, also the normals
    reflected, heading = fresnel_and_refracted(directions[is_hit], points, IOR)
    light, share = reflected * SURROUNDINGS, 1 - reflected
    for _ in range(4):  # chords within the glass
        inner = marble.ball(points, heading, **INNER)
        light += share * inner[:, :3]
        share *= 1 - inner[:, 3:]
        points = points - 2 * (points * heading).sum(-1, keepdims=True) * heading
        reflected = fresnel_and_refracted(heading, -points, 1 / IOR)[0]
        light += share * (1 - reflected) * SURROUNDINGS
        share *= reflected
        heading = heading - 2 * (points * heading).sum(-1, keepdims=True) * points
    rgba = np.zeros((*is_hit.shape, 4))
    rgba[is_hit] = np.column_stack([light, np.ones(len(light))])
    return rgba


def sphere_triangles(rings=32):
    """(triangles, 3, 6) as optics.npy holds them, anticlockwise from outside."""
    down, around = np.meshgrid(
        np.linspace(0, np.pi, rings + 1), np.linspace(0, 2 * np.pi, 2 * rings + 1), indexing="ij"
    )
    grid = np.stack([np.sin(down) * np.cos(around), np.sin(down) * np.sin(around), np.cos(down)], -1)
    lower = np.stack([grid[:-2, :-1], grid[1:-1, :-1], grid[1:-1, 1:]], 2)
    upper = np.stack([grid[1:-1, :-1], grid[2:, 1:], grid[1:-1, 1:]], 2)
    corners = np.concatenate([lower, upper]).reshape(-1, 3, 3)
    return np.concatenate([corners, corners], -1).astype(np.float32)


def write_exr(path, channels, values):
    path.parent.mkdir(parents=True, exist_ok=True)
    OpenEXR.File({}, {channels: np.ascontiguousarray(values, np.float32)}).write(str(path))


def as_captured(view, folder, name):
    """Write the view's linear light and a depth map with nothing known, and return the view as its PNG shows it."""
    light, alpha = view.rgba[..., :3], view.rgba[..., 3:]
    files = {"linear_path": f"linear/{name}.exr", "depth_file_path": f"depth/{name}.exr"}
    write_exr(folder / files["linear_path"], "RGBA", np.dstack([light * alpha, alpha]))
    write_exr(folder / files["depth_file_path"], "Y", np.zeros(light.shape[:2]))
    srgb = np.where(light < 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)
    return replace(view, rgba=np.dstack([srgb, alpha]), keys=view.keys | files)


def write_paperweight(folder):
    splits = {
        "train": marble.training_views(SIZE, scene=paperweight),
        "bare": marble.training_views(SIZE, scene=functools.partial(marble.ball, **INNER)),
        "test": marble.held_out_views(SIZE, scene=paperweight),
    }
    for split, views in splits.items():
        views[:] = [as_captured(view, folder, f"{split}/{index}") for index, view in enumerate(views)]
    triangles, white = sphere_triangles(), [1, 1, 1]
    np.save(folder / "optics.npy", triangles)
    write_exr(folder / "probe.exr", "RGB", np.broadcast_to(SURROUNDINGS, (16, 8, 3)))
    glass = {"triangles": len(triangles), "facing": white, "grazing": white, "through": white, "ior": IOR}
    optics = {
        "origin": [0, 0, 0],
        "finishes": [glass],
        "bounces": [12, 4, 12],
        "corners": "optics.npy",
        "probe": "probe.exr",
    }
    header = {"version": 1, "exposure": 0, "depth_is_exact": False, "optics": optics}
    return marble.write_dataset(folder, splits["train"], splits["test"], nerfkiln=header)


def test_what_is_learned_without_the_glass_is_seen_through_it(tmp_path):
    dataset = write_paperweight(tmp_path)
    assert trained_score(dataset, "--steps", 150) > 30.5
    assert trained_score(dataset, "--steps", 150, "--no-depth") < 27
