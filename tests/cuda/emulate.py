"""The real command line, with the emulator as its GPU and no Warp to fall back on.

python -m tests.cuda.emulate train DATASET -o model.nerf --steps 100
"""

import sys
from unittest import mock

if __name__ == "__main__":
    sys.modules["warp"] = None  # importing it now fails

    from nerfkiln.cli import main
    from tests.cuda.emulator import EmulatedCard
    from tests.cuda.rigs import runtime_of, using

    card = EmulatedCard()
    with using(card), mock.patch("nerfkiln.devices.choose_runtime", lambda *_, **__: runtime_of(card)):
        main()
