"""The choice of render device, against stand-in preferences: no GPU renders here."""

from types import SimpleNamespace

import pytest

from blender_addon.capture.worker import take_cycles_device


def machine(**gpus):
    """Cycles' preferences, on a machine with these GPUs by backend."""
    devices = {
        backend: [
            SimpleNamespace(id=name, name=name, type="CPU" if name == "CPU" else backend, use=False)
            for name in (*gpus.get(backend, ()), "CPU")
        ]
        for backend in ("CUDA", "OPTIX", "HIP")
    }
    return SimpleNamespace(get_device_types=lambda _: [(name,) for name in devices], get_devices_for_type=devices.get)


@pytest.mark.parametrize(
    ("gpus", "use_gpu", "chosen", "expected"),
    [
        ({"CUDA": "AB", "OPTIX": "AB"}, True, None, "A + B (OPTIX)"),
        ({"CUDA": "AB", "OPTIX": "AB"}, True, {"backend": "CUDA", "used": {"A": False, "CPU": True}}, "B + CPU (CUDA)"),
        ({"CUDA": "A"}, True, {"backend": "CUDA", "used": {"A": False}}, "the CPU"),
        ({"CUDA": "A"}, True, {"backend": "METAL", "used": {}}, "the CPU"),
        ({"HIP": "A"}, False, None, "the CPU"),
        ({}, True, None, "the CPU"),
    ],
)
def test_the_artists_gpus_are_taken_and_named(scene, gpus, use_gpu, chosen, expected):
    scene.cycles.device = "GPU" if expected == "the CPU" else "CPU"
    assert take_cycles_device(scene, machine(**gpus), use_gpu, chosen) == expected
    assert scene.cycles.device == ("CPU" if expected == "the CPU" else "GPU")
