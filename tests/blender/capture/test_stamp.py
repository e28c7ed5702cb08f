import bpy
import pytest

from blender_addon.capture.scene.stamp import change_since, stamp_of
from tests.blender.capture import props, sets

EDITS = {
    "vase.data.vertices[30].co.x += 0.01": "SOURCE",
    "vase.scale.z = 2": "SOURCE",
    "vase.modifiers.new('Bevel', 'BEVEL')": "SOURCE",
    "paint.node_tree.nodes['Principled BSDF'].inputs['Metallic'].default_value = 1": "SOURCE",
    "vase.hide_render = True": "SOURCE",
    "lamp.data.energy = 7": "SURROUNDINGS",
    "lamp.location.x = 1": "SURROUNDINGS",
    "floor.data.materials.append(props.material())": "SURROUNDINGS",
    "scene.world = bpy.data.worlds.new('Sky')": "SURROUNDINGS",
    "vase.name = vase.data.name = paint.name = lamp.name = 'Zebra'": "",
    "bpy.ops.object.select_all(action='INVERT')": "",
    "props.cube('Baked')['nerfkiln_result'] = True; props.camera((1, 2, 3))": "",
    "vase.hide_render = vase.hide_viewport = vase['nerfkiln_swapped'] = True": "",
    "floor.hide_render = floor['nerfkiln_swapped'] = True": "",
    "scene.frame_set(5)": "",
    "bpy.context.view_layer.objects.active = vase; bpy.ops.object.mode_set(mode='EDIT')": "",
    "bpy.context.view_layer.objects.active = vase; [bpy.ops.object.editmode_toggle() for _ in 'io']": "",
    "bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / 'a.blend')); bpy.ops.wm.revert_mainfile()": "",
}


@pytest.mark.parametrize("edit", EDITS)
def test_a_stamp_tells_what_has_changed(scene, tmp_path, edit):
    paint = props.material()
    vase, floor, lamp = sets.vase(paint=paint), sets.floor(), sets.lamp()
    vase["is_source"] = True
    for frame in (1, 9):
        vase.location.x = frame
        vase.keyframe_insert("location", frame=frame)
    scene.frame_set(1)
    stamp = stamp_of(scene, [vase])
    exec(edit, {**globals(), **locals()})
    bpy.context.view_layer.update()
    source = [item for item in bpy.data.objects if "is_source" in item]
    assert change_since(bpy.context.scene, source, stamp) == EDITS[edit]
