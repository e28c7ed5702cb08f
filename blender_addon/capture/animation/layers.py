"""Switches the scene between the whole subject and either of its parts. Only camera rays see a difference.

An object that is all of one part is hidden or held out by its own switches. One that has both, such as a body with
its fur, is told apart in its materials.
"""

import contextlib
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, Literal

import bpy

from ..scene import shapes, stage
from .recording import Recording, Source, sources_of

Layer = Literal["carried", "loose"]

_LOOSE_TAG = "nerfkiln_loose"  # a custom property, on objects of the worker's copy
_CLEAR_BOUNCES = 1024  # Blender's limit. Every hidden hair is transparent, and a ray that runs out of these is black


def owners_with_both(recording: Recording) -> dict[str, list[Source]]:
    """With all their sources."""
    carried = {source.owner for history in recording.histories for source in sources_of(history)}
    loose = {source.owner for source, each in recording.sources.items() if each.is_loose or each.loose_boxes}
    owners = defaultdict(list)
    for source in recording.sources:
        if source.owner in carried and source.owner in loose:
            owners[source.owner].append(source)
    return owners


def let_go_of_the_inseparable(recording: Recording, layer: Any) -> None:
    """An object with both parts is all loose unless each of its materials has nodes to tell them apart by."""

    def is_inseparable(sources: list[Source]) -> bool:
        materials = (material for source in sources for material in recording.sources[source].materials)
        return bool(layer.material_override) or not all(map(shapes.output_node, materials))

    while sources := next(filter(is_inseparable, owners_with_both(recording).values()), None):
        recording.let_go(set(sources))


class LayerSwitch:
    """Making one adds nodes to materials, which change nothing while the whole subject shows."""

    def __init__(self, scene: Any, layer: Any, recording: Recording) -> None:
        self._scene, self._layer = scene, layer
        objects = {item.name_full: item for item in bpy.data.objects}
        both = owners_with_both(recording)
        carried = {source.owner for history in recording.histories for source in sources_of(history)}
        loose = {source.owner for source in recording.sources} - carried
        self._carried, self._loose = ([objects[name] for name in sorted(names)] for names in (carried - {*both}, loose))
        for source, presence in recording.sources.items():
            if presence.is_loose and both:  # it may share a material with one that has both
                objects[source.name][_LOOSE_TAG] = 1.0
                objects[source.name].update_tag()
        self._switches: dict[Layer, list[Any]] = {"carried": [], "loose": []}
        for material in {
            m for sources in both.values() for source in sources for m in recording.sources[source].materials
        }:
            self._split(material, recording.is_carried(material))

    @contextlib.contextmanager
    def showing(self, layer: Layer) -> Iterator[None]:
        """The carried layer lacks all that is loose. In the loose one, the carried surfaces are holdouts."""
        cycles = self._scene.cycles
        before = cycles.transparent_max_bounces, self._layer.pass_alpha_threshold
        if layer == "carried" and self._switches[layer]:
            cycles.transparent_max_bounces = _CLEAR_BOUNCES
            self._layer.pass_alpha_threshold = before[1] or 0.5  # at 0, depth would stop at what is hidden
        items, name = (self._loose, "visible_camera") if layer == "carried" else (self._carried, "is_holdout")
        values = [getattr(item, name) for item in items]
        for item in items:
            stage.force(item, name, layer == "loose")
        for socket in self._switches[layer]:
            socket.default_value = 1.0
        yield
        for socket in self._switches[layer]:
            socket.default_value = 0.0
        for item, value in zip(items, values, strict=True):
            item.driver_remove(name)  # so that its own keys hold again
            setattr(item, name, value)
        cycles.transparent_max_bounces, self._layer.pass_alpha_threshold = before

    def _split(self, material: Any, is_carried: bool) -> None:
        tree, output = material.node_tree, shapes.output_node(material)

        def maths(operation: str, first: Any, second: Any) -> Any:
            node = tree.nodes.new("ShaderNodeMath")
            node.operation = operation
            for value, socket in zip((first, second), node.inputs, strict=False):
                if isinstance(value, float):
                    socket.default_value = value
                else:
                    tree.links.new(value, socket)
            return node.outputs[0]

        def divert(socket: Any, layer: Layer, where: Any, shader: str | None) -> None:
            """In that layer, camera rays meet another shader, or none."""
            is_on = maths("MULTIPLY", 0.0, tree.nodes.new("ShaderNodeLightPath").outputs["Is Camera Ray"])
            self._switches[layer].append(is_on.node.inputs[0])
            mix = tree.nodes.new("ShaderNodeMixShader")
            tree.links.new(maths("MULTIPLY", is_on, where), mix.inputs[0])
            tree.links.new(socket.links[0].from_socket, mix.inputs[1])
            if shader:
                tree.links.new(tree.nodes.new(shader).outputs[0], mix.inputs[2])
            tree.links.new(mix.outputs[0], socket)

        is_loose: Any = 1.0
        if is_carried:
            tag = tree.nodes.new("ShaderNodeAttribute")
            tag.attribute_type, tag.attribute_name = "OBJECT", _LOOSE_TAG
            is_point = maths("GREATER_THAN", tree.nodes.new("ShaderNodePointInfo").outputs["Radius"], 0.0)
            is_strand = tree.nodes.new("ShaderNodeHairInfo").outputs["Is Strand"]
            is_loose = maths("MAXIMUM", tag.outputs["Fac"], maths("MAXIMUM", is_point, is_strand))
        if (surface := output.inputs["Surface"]).is_linked:
            divert(surface, "carried", is_loose, "ShaderNodeBsdfTransparent")
            divert(surface, "loose", maths("SUBTRACT", 1.0, is_loose), "ShaderNodeHoldout")
        if (volume := output.inputs["Volume"]).is_linked:
            divert(volume, "carried", is_loose, None)
