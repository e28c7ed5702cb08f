"""nerfstudio's TensoRF, its best model on a CPU, in a bare loop: python speed_peer.py RAYS.npz SECONDS

It runs in nerfstudio's own environment, and prints the mean PSNR of the held-out views' rays.
"""

import sys
import time
from unittest.mock import MagicMock

import numpy as np
import torch

RAYS_A_STEP = 512  # its default of 4,096 leaves time for too few steps
UNUSED = (
    *("torchmetrics", "torchmetrics.functional", "torchmetrics.image", "torchmetrics.image.lpip"),
    *("viser", "viser.transforms", "nerfstudio.viewer.server.viewer_elements", "nerfstudio.utils.writer"),
)


def main(path: str, seconds: str) -> None:
    sys.modules.update(dict.fromkeys(UNUSED, MagicMock()))  # its scores download weights, and it needs no viewer
    from nerfstudio.cameras.camera_optimizers import CameraOptimizerConfig
    from nerfstudio.cameras.rays import RayBundle
    from nerfstudio.data.scene_box import SceneBox
    from nerfstudio.models.tensorf import TensoRFModelConfig

    data = {name: torch.from_numpy(values).float() for name, values in np.load(path).items()}
    config = TensoRFModelConfig(regularization="tv", camera_optimizer=CameraOptimizerConfig(mode="off"))
    model = config.setup(scene_box=SceneBox(data["box"]), num_train_data=1)
    groups = model.get_param_groups()
    optimiser = torch.optim.Adam(
        [{"params": groups["fields"], "lr": 0.001}, {"params": groups["encodings"], "lr": 0.02}], fused=True
    )

    def render(rows: torch.Tensor) -> dict[str, torch.Tensor]:
        return model(RayBundle(rows[:, :3], rows[:, 3:6], pixel_area=torch.ones(len(rows), 1)))

    rays, until = data["train"].flatten(0, 1), time.perf_counter() + float(seconds)
    while time.perf_counter() < until:
        rows = rays[torch.randint(len(rays), (RAYS_A_STEP,))]
        optimiser.zero_grad()
        sum(model.get_loss_dict(render(rows), {"image": rows[:, 6:]}).values()).backward()
        optimiser.step()
    model.eval()
    with torch.no_grad():
        errors = torch.stack([(render(rows)["rgb"] - rows[:, 6:]).square().mean() for rows in data["test"]])
    print(float(-10 * errors.log10().mean()))


if __name__ == "__main__":
    main(*sys.argv[1:])
