"""`nerfkiln doctor`"""

import json
import platform
from typing import Any

from nerfkiln._version import __version__
from nerfkiln.cli.common import Device, Json, say


def doctor(device: Device = "auto", as_json: Json = False) -> None:
    """Check the kernels against their plain twins, train 50 steps, and name the device that will be used."""
    import torch

    from nerfkiln.devices import hardware
    from nerfkiln.devices.choice import Chooser

    def progress(text: str) -> None:
        if not text.startswith("Note: "):  # those are part of the result
            say(text)

    chooser = Chooser(device, check_again=True)
    runtime, unfused = chooser.choose(None, progress), chooser.choose(("portable", "reference"), progress)
    cards = [f"cuda:{index} ({torch.cuda.get_device_name(index)})" for index in range(torch.cuda.device_count())]
    checks = [
        {"description": each.description, "failure": result.failure or None, "samples_a_second": round(result.speed)}
        for each, result in chooser.checked
    ]
    facts: dict[str, Any] = {
        "version": __version__,
        "python": platform.python_version(),
        "torch": torch.__version__,
        "warp": hardware.warp_version(),
        "driver": hardware.nvidia_driver(),
        "devices": ["cpu", *cards, *["mps"] * torch.backends.mps.is_available()],
        "device": str(runtime.device),
        "kernels": runtime.kernels,
        "description": runtime.description,
        "other_methods": unfused.description,
        "self_check": "passed",  # that of what is used; `checks` has the rest
        "checks": checks,
        "notes": list(dict.fromkeys(runtime.notes + unfused.notes)),
    }
    print(json.dumps(facts) if as_json else "\n".join(_in_words(facts)))


def _in_words(facts: dict[str, Any]) -> list[str]:
    warp = f"Warp {facts['warp']}" if facts["warp"] else "no Warp"
    driver = f". NVIDIA's driver is {facts['driver']}" if facts["driver"] else ""
    lines = [
        f"NeRF Kiln {facts['version']}, on Python {facts['python']}, torch {facts['torch']} and {warp}",
        f"Devices: {', '.join(facts['devices'])}{driver}",
    ]
    for check in facts["checks"]:
        speed = f"passed, and learned from {check['samples_a_second'] / 1e6:.2f} M samples a second"
        lines.append(f"Checked {check['description']}: {'failed' if check['failure'] else speed}.")
    lines.append(f"Using {facts['description']}. It passed the self-check.")
    lines.append(f"Methods other than the default use {facts['other_methods']}.")
    return lines + [f"Note: {note}" for note in facts["notes"]]
