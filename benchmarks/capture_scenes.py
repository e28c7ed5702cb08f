"""Scenes that are hard for a NeRF. Each function fills the open, empty scene."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from blender_addon.capture.scene import stage

Triple = Sequence[float]

_RED, _BLUE, _YELLOW = (0.7, 0.05, 0.03), (0.03, 0.15, 0.6), (0.85, 0.55, 0.05)
_CREAM, _SLATE = (0.8, 0.75, 0.65), (0.07, 0.1, 0.14)


def fur(scene: Any) -> None:
    _plinth(scene)
    _furry_ball(scene, (0, 0, 0.6), 1, 12_000)


def veiled(scene: Any) -> None:
    """Chrome and car paint, among things that have no true surface. It brings no light."""
    _ball((-0.45, 0, 0), 0.42, _paint((0.9, 0.9, 0.9), Roughness=0.08, Metallic=1.0))
    _ball((0.45, 0, 0), 0.42, _paint(_RED, checks=_SLATE, scale=2.5, **{"Coat Weight": 1.0, "Coat Roughness": 0.02}))
    _box((0, -0.55, 0), (0.5, 0.004, 0.3), _paint(_BLUE, Alpha=0.3))
    _furry_ball(scene, (0, 0.3, 0.5), 0.55, 4000)
    haze = _paint((1, 1, 1))
    haze.node_tree.links.clear()
    volume = _node(haze.node_tree, "VolumePrincipled", {"Density": 2.5, "Color": (0.6, 0.65, 0.7, 1)})
    haze.node_tree.links.new(volume, haze.node_tree.nodes["Material Output"].inputs["Volume"])
    _ball((0, 0.35, -0.45), 0.3, haze)


def _furry_ball(scene: Any, centre: Triple, scale: float, strands: int) -> None:
    random = np.random.default_rng(0)
    coat = _paint((0.75, 0.3, 0.06), checks=(0.85, 0.75, 0.6), scale=2.2)
    _ball(centre, 0.42 * scale, coat)
    roots = random.normal(size=(strands, 1, 3))
    roots /= np.linalg.norm(roots, axis=-1, keepdims=True)
    along = np.linspace(0, 1, 4)[:, None] * random.uniform(0.6, 1, (strands, 1, 1))
    droop = random.normal((0, 0, -0.1), 0.02, (strands, 1, 3))
    points = np.array(centre) + scale * (roots * (0.42 + 0.25 * along) + droop * along**2)
    hair: Any = bpy.data.hair_curves.new("Fur")
    hair.add_curves([4] * strands)
    hair.attributes["position"].data.foreach_set("vector", points.ravel())
    radii = hair.attributes.new("radius", "FLOAT", "POINT")
    radii.data.foreach_set("value", np.tile(np.linspace(0.004, 0.0007, 4), strands))
    hair.materials.append(coat)
    scene.collection.objects.link(bpy.data.objects.new("Fur", hair))


def glass(scene: Any) -> None:
    _plinth(scene)
    _toys()
    _ball((0, 0, 0.45), 0.45, _paint((0.9, 1, 0.97), Roughness=0.0, **{"Transmission Weight": 1.0}))


def tumbler(scene: Any) -> None:
    import bmesh  # it exists only once bpy is imported

    _plinth(scene)
    _toys()
    bpy.ops.mesh.primitive_cone_add(vertices=96, radius1=0.25, radius2=0.33, depth=0.8, location=(0, 0, 0.41))
    cup, shell = bpy.context.object, bmesh.new()
    shell.from_mesh(cup.data)
    shell.faces.remove(max(shell.faces, key=lambda face: face.calc_center_median().z))
    shell.to_mesh(cup.data)
    cup.data.shade_smooth()
    cup.modifiers.new("Wall", "SOLIDIFY").thickness = 0.025
    cup.modifiers.new("Rims", "EDGE_SPLIT")
    cup.data.materials.append(_paint((0.9, 1, 0.97), Roughness=0.0, **{"Transmission Weight": 1.0}))
    _ball((0, 0, 0.2), 0.15, _paint(_YELLOW, checks=_RED, scale=12))


def mirror(scene: Any) -> None:
    _plinth(scene)
    _toys()
    chrome = _paint((0.9, 0.9, 0.9), Roughness=0.0, Metallic=1.0)
    _box((0, 0.3, 0.45), (0.5, 0.02, 0.45), chrome)
    _ball((0, -0.25, 0.25), 0.25, chrome)


def smoke(scene: Any) -> None:
    _plinth(scene)
    _toys()
    cloud = _paint((1, 1, 1))
    tree = cloud.node_tree
    tree.links.clear()
    place = tree.nodes.new("ShaderNodeTexCoord").outputs["Object"]
    billows = _node(tree, "TexNoise", {"Vector": place, "Scale": 2.5, "Detail": 2.0})
    falloff = _node(tree, "TexGradient", {"Vector": place}, gradient_type="SPHERICAL")
    lumps = _node(tree, "Math", {0: billows, 1: 1.6, 2: falloff}, operation="MULTIPLY_ADD")
    density = _node(tree, "MapRange", {0: lumps, 1: 1.05, 2: 1.5, 4: 14.0})
    volume = _node(tree, "VolumePrincipled", {"Density": density, "Color": (0.55, 0.6, 0.7, 1)})
    tree.links.new(volume, tree.nodes["Material Output"].inputs["Volume"])
    _ball((0, 0, 0.67), 0.65, cloud)


def lamp(scene: Any) -> None:
    """An emitter of strength 10, against both the other objects and the transparent background."""
    _plinth(scene)
    _toys()
    _ball((0, 0, 0.75), 0.22, _paint((0, 0, 0), **{"Emission Color": (1, 0.6, 0.3, 1), "Emission Strength": 10.0}))
    _box((0, 0, 0.27), (0.03, 0.03, 0.27), _paint(_SLATE))


def asset(scene: Any, path: Path, scale: float = 1.0) -> None:
    """A glTF file. With a scale, it is also turned and moved far from the origin."""
    bpy.ops.import_scene.gltf(filepath=str(path))
    if scale != 1:
        roots = [item for item in scene.objects if item.parent is None]
        holder = bpy.data.objects.new("Holder", None)
        scene.collection.objects.link(holder)
        holder.location, holder.rotation_euler, holder.scale = (40, -25, 3), (0.2, -0.1, 2.1), (scale,) * 3
        for item in roots:
            item.parent = holder


def _plinth(scene: Any) -> None:
    bpy.ops.mesh.primitive_cylinder_add(vertices=96, depth=0.1, location=(0, 0, -0.051))
    bpy.context.object.data.materials.append(_paint(_CREAM, checks=_SLATE, scale=3.3))
    stage.add_studio_light(scene)


def _toys() -> None:
    _box((0.62, -0.4, 0.14), (0.14,) * 3, _paint(_RED))
    _ball((-0.62, -0.35, 0.17), 0.17, _paint(_BLUE))
    _box((0.1, 0.72, 0.2), (0.1, 0.1, 0.2), _paint(_YELLOW))


def _box(centre: Triple, halves: Triple, paint: Any) -> None:
    bpy.ops.mesh.primitive_cube_add(location=centre, scale=halves)
    bpy.context.object.data.materials.append(paint)


def _ball(centre: Triple, radius: float, paint: Any) -> None:
    bpy.ops.mesh.primitive_uv_sphere_add(segments=64, ring_count=32, location=centre)
    ball: Any = bpy.context.object
    ball.scale = (radius,) * 3
    ball.data.shade_smooth()
    ball.data.materials.append(paint)


def _paint(colour: Triple, checks: Triple | None = None, scale: float = 1.0, **inputs: Any) -> Any:
    """`scale` is checks for each unit of the scene."""
    material: Any = bpy.data.materials.new("Paint")
    if bpy.app.version < (5, 0):
        material.use_nodes = True
    tree = material.node_tree
    surface = tree.nodes["Principled BSDF"]
    for name, value in {"Base Color": (*colour, 1), **inputs}.items():
        surface.inputs[name].default_value = value
    if checks:
        place = _node(tree, "VectorMath", {0: _node(tree, "NewGeometry", {}), 1: (0.013, 0.017, 0.051)})
        pattern = {"Vector": place, "Color1": (*colour, 1), "Color2": (*checks, 1), "Scale": scale}
        tree.links.new(_node(tree, "TexChecker", pattern), surface.inputs["Base Color"])
    return material


def _node(tree: Any, kind: str, inputs: dict[Any, Any], **settings: Any) -> Any:
    """The first output of a new shader node."""
    node = tree.nodes.new(f"ShaderNode{kind}")
    for name, value in settings.items():
        setattr(node, name, value)
    for key, source in inputs.items():
        if isinstance(source, bpy.types.NodeSocket):
            tree.links.new(source, node.inputs[key])
        else:
            node.inputs[key].default_value = source
    return node.outputs[0]
