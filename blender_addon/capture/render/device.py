"""Carries the artist's choice of GPU over to the worker, which starts from factory settings."""

from typing import Any

import bpy

_BACKENDS = ("OPTIX", "CUDA", "HIP", "METAL", "ONEAPI")  # OptiX before CUDA, as it uses the ray-tracing cores


def artists_gpus() -> dict[str, Any] | None:
    """The Cycles devices of Blender's preferences, or None if none was ever chosen."""
    addon = bpy.context.preferences.addons.get("cycles")
    preferences: Any = addon and addon.preferences
    if not preferences or preferences.compute_device_type == "NONE":
        return None
    return {"backend": preferences.compute_device_type, "used": {d.id: d.use for d in preferences.devices}}


def take_cycles_device(scene: Any, preferences: Any, use_gpu: bool, chosen: dict[str, Any] | None) -> str:
    """Render on the chosen GPUs, or with no choice on the first kind that is present. Returns their names."""
    scene.cycles.device = "CPU"
    offered = [entry[0] for entry in preferences.get_device_types(bpy.context)]
    for backend in ([chosen["backend"]] if chosen else _BACKENDS) if use_gpu else ():
        # Of the GPU backends, only OptiX runs Open Shading Language.
        if backend not in offered or (scene.cycles.shading_system and backend != "OPTIX"):
            continue
        devices = preferences.get_devices_for_type(backend)
        for device in devices:
            device.use = (chosen["used"] if chosen else {}).get(device.id, device.type != "CPU")
        if any(device.use and device.type != "CPU" for device in devices):
            preferences.compute_device_type = backend
            scene.cycles.device = "GPU"
            return f"{' + '.join(device.name for device in devices if device.use)} ({backend})"
    return "the CPU"


def drawing_device() -> str:
    """What EEVEE and Workbench draw on. Blender knows only after a render."""
    import gpu

    try:
        return gpu.platform.renderer_get()
    except SystemError:
        return "the graphics device"
