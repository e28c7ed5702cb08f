import sys
import time

import numpy as np

from blender_addon.link.backend import BackendCommand
from nerfkiln.core.cameras import Camera, look_at
from nerfkiln.protocol.messages import Preview

BACKEND = BackendCommand((sys.executable, "-m", "nerfkiln"), "cpu")
FRONT = Camera(look_at(np.array([0.0, -10, 0]), np.zeros(3)), 200, 150, 200.0, 200.0, 100.0, 75.0)


def until(condition, steps=None):
    end = time.monotonic() + 120
    while not (result := condition()):
        assert time.monotonic() < end
        if steps:
            next(steps)
        time.sleep(0.002)
    return result


def preview(instance, serial=0, display="colour", dataset=""):
    return Preview(instance, display, str(dataset), 1 << 21, serial)


def finest(link, instance, **options):
    call = link.call(preview(instance, **options))
    try:
        return until(lambda: link.reply(call) or (call.frame and call.frame.final and call.frame))
    finally:
        link.drop(call)
