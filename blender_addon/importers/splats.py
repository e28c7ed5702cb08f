"""Splats, from the backend's file to an unlinked object that needs neither the add-on nor the backend.

From Blender 5.3 it is a native splat object. Before, it is loose vertices, which geometry nodes turn into splats.
"""

from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from nerfkiln.core import quaternions
from nerfkiln.core.colour import REC709, WorkingSpace
from nerfkiln.protocol import exchange
from nerfkiln.splats.cloud import ARRAYS, SplatCloud
from nerfkiln.splats.gloss import Gloss

from ..link.steps import Steps
from ..scene.placing import ORIGIN, new_object
from . import splat_gloss, splat_nodes
from .splat_nodes import BASE, OPACITY, ROTATION, SCALE, harmonic_name

IS_NATIVE = bpy.app.version >= (5, 3)
_MODIFIER = "Splats"
# Each face of the nodes that a ray crosses is a transparent bounce, and a ray that runs out of them turns black.
_TRANSPARENT_BOUNCES = 512

_LEAST_THICKNESS = 1e-3  # of a splat's length. Cycles' single precision lets rays through much thinner ones
# Of its width. Cycles takes hits at one distance for one hit, so splats in exactly one plane would not add up.
_JITTER = 0.01


def load_splats(path: Path, name: str) -> Steps[Any]:
    """At its place in the model's world, and with its origin at its centre."""
    with exchange.opened(path) as file:
        gain = float(file["gain"])
        space = WorkingSpace.from_json(file["working_space"])
        arrays: dict[str, Any] = {}
        for key in ARRAYS:
            arrays[key] = file[key]
            yield None
        if "surroundings" in file:
            arrays["gloss"] = Gloss(*(file[each.name] for each in fields(Gloss)))
    return splat_object(SplatCloud(**arrays), name, gain, space)


def splat_object(cloud: SplatCloud, name: str, gain: float = 1.0, space: WorkingSpace = REC709) -> Any:
    """It emits `gain` times the light of its colours, which is in `space`."""
    centre = (cloud.positions.min(0) + cloud.positions.max(0)) / 2
    cloud = _fit_for_cycles(replace(cloud, positions=cloud.positions - centre))
    surroundings = cloud.gloss and splat_gloss.surroundings_image(cloud.gloss, name)
    obj = (_native if IS_NATIVE else _with_nodes)(cloud, name, gain, space, surroundings)
    obj.location = obj[ORIGIN] = centre.tolist()
    return obj


def is_splats(obj: Any) -> bool:
    return obj is not None and BASE in getattr(obj.data, "attributes", ())


def count_of(obj: Any) -> int:
    return len(obj.data.attributes[BASE].data)


def shift_points(obj: Any, step: np.ndarray) -> None:
    """By (3,), within the object."""
    points = obj.data.attributes["position"].data
    positions = np.empty((len(points), 3), np.float32)
    points.foreach_get("vector", positions.ravel())
    points.foreach_set("vector", (positions + step).astype(np.float32).ravel())


def swap_nodes(one: Any, other: Any) -> None:
    """For two objects that swap their data: the nodes name its material."""
    first, second = one.modifiers.get(_MODIFIER), other.modifiers.get(_MODIFIER)
    if first and second:
        first.node_group, second.node_group = second.node_group, first.node_group


def allow_in(scene: Any) -> str:
    """Let the scene's Cycles see through splats that are made by nodes. Returns what the artist must be told."""
    cycles = getattr(scene, "cycles", None)
    if IS_NATIVE or cycles is None or cycles.transparent_max_bounces >= _TRANSPARENT_BOUNCES:
        return ""
    cycles.transparent_max_bounces = _TRANSPARENT_BOUNCES
    return f" Before Blender 5.3, splats take transparent bounces, so Cycles' limit is now {_TRANSPARENT_BOUNCES}."


def _fit_for_cycles(cloud: SplatCloud) -> SplatCloud:
    widths = np.sort(cloud.scales, axis=1)
    normals = quaternions.to_matrices(cloud.rotations)[np.arange(len(cloud)), :, cloud.scales.argmin(1)]
    steps = _JITTER * widths[:, 1:2] * np.random.default_rng(0).uniform(-1, 1, (len(cloud), 1))
    scales = np.maximum(cloud.scales, _LEAST_THICKNESS * widths[:, 2:])
    return replace(cloud, positions=(cloud.positions + steps * normals).astype(np.float32), scales=scales)


def _native(cloud: SplatCloud, name: str, gain: float, space: WorkingSpace, surroundings: Any) -> Any:
    points: Any = bpy.data.pointclouds.new(name)
    points.type = "GAUSSIAN_SPLAT"
    points.resize(len(cloud))
    _fill(points, cloud, [(BASE, "FLOAT4", "vector", np.column_stack([cloud.harmonics[:, 0], cloud.opacities]))])
    # Not in the colours: Cycles rounds their higher harmonics to 8 bits between -1 and 1, and clips them to Rec.709.
    if gain != 1 or space != REC709 or surroundings:
        points.materials.append(splat_nodes.native_shading(name, gain, space, surroundings))
    return new_object(name, points)


def _with_nodes(cloud: SplatCloud, name: str, gain: float, space: WorkingSpace, surroundings: Any) -> Any:
    mesh: Any = bpy.data.meshes.new(name)
    mesh.vertices.add(len(cloud))
    # Harmonics are no colour, so they must not be stored as one, which colour management is free to convert.
    constant = (BASE, "FLOAT_VECTOR", "vector", cloud.harmonics[:, 0])
    _fill(mesh, cloud, [constant, (OPACITY, "FLOAT", "value", cloud.opacities)])
    mesh.materials.append(splat_nodes.shading(name, cloud.degree, gain, space, surroundings))
    obj = new_object(name, mesh)
    tree = splat_nodes.geometry(cloud.degree, mesh.materials[0], is_glossy=surroundings is not None)
    obj.modifiers.new(_MODIFIER, "NODES").node_group = tree
    return obj


def _fill(data: Any, cloud: SplatCloud, base: list[tuple[str, str, str, np.ndarray]]) -> None:
    """`base` holds the constant harmonic and the opacity, as attributes' names, types, keys and values."""
    columns = [
        ("position", "FLOAT_VECTOR", "vector", cloud.positions),
        (SCALE, "FLOAT_VECTOR", "vector", cloud.scales),
        (ROTATION, "QUATERNION", "value", cloud.rotations),
        *base,
    ]
    for term in range(1, cloud.harmonics.shape[1]):
        columns.append((harmonic_name(term), "FLOAT_VECTOR", "vector", cloud.harmonics[:, term]))
    if cloud.gloss:
        columns += [
            (name, "FLOAT_VECTOR", "vector", each) for name, each in splat_gloss.attributes(cloud.gloss).items()
        ]
    for name, kind, key, values in columns:
        attribute = data.attributes.get(name) or data.attributes.new(name, kind, "POINT")
        attribute.data.foreach_set(key, values.ravel())
