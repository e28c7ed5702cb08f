"""`nerfkiln doctor`"""

import json
import platform
from importlib.metadata import version

from nerfkiln._version import __version__
from nerfkiln.cli.common import Device, Json, say


def doctor(device: Device = "auto", as_json: Json = False) -> None:
    """Check the kernels against their plain twins, train 50 steps, and name the device that will be used."""
    import torch

    from nerfkiln.devices import choose_runtime

    runtime = choose_runtime(device, report=say, check_again=True)
    cards = [f"cuda:{index} ({torch.cuda.get_device_name(index)})" for index in range(torch.cuda.device_count())]
    facts = {
        "version": __version__,
        "python": platform.python_version(),
        "torch": torch.__version__,
        "warp": version("warp-lang"),
        "devices": ["cpu", *cards, *["mps"] * torch.backends.mps.is_available()],
        "device": str(runtime.device),
        "kernels": runtime.kernels,
        "description": runtime.description,
        "self_check": "passed",  # whatever fails is not chosen
        "notes": runtime.notes,
    }
    if as_json:
        print(json.dumps(facts))
        return
    print(f"NeRF Kiln {__version__}, on Python {facts['python']}, torch {facts['torch']} and Warp {facts['warp']}")
    print(f"Devices: {', '.join(facts['devices'])}")
    print(f"Using {runtime.description}. It passed the self-check.")
    for note in runtime.notes:
        print(f"Note: {note}")
