"""The self-check of the splats' kernels: a picture and two steps, against plain torch on the host."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from nerfkiln.compute.runtime import Runtime
from nerfkiln.core.cameras import Camera, look_at
from nerfkiln.core.view import View
from nerfkiln.methods.splats import RASTERISERS
from nerfkiln.methods.splats import table as columns
from nerfkiln.methods.splats.gloss import add_gloss
from nerfkiln.methods.splats.lenses import lens_of
from nerfkiln.methods.splats.rasteriser import Lens, Rasteriser, Shot
from nerfkiln.methods.splats.recipe import Recipe
from nerfkiln.methods.splats.table import COLOUR, OPACITY, POSITION, ROTATION, SCALE, SplatTable, grouped, ungrouped
from nerfkiln.scene.space import Space
from nerfkiln.scene.views import TrainingViews
from nerfkiln.splats.gloss import BLURS

SPACE = Space(np.zeros(3), 1.0, False)
CAMERA = Camera(look_at(np.array([1.1, -0.9, 0.5]), np.zeros(3)), 70, 45, 75, 80, 33, 24)  # its last tiles are cut
_TOLERANCE = 0.03  # of a norm: ten times what the tests allow, which leaves room for a card's quicker mathematics


def check_splats(runtime: Runtime, twin: Runtime) -> None:
    for is_linear in (False, True):
        found, expected = (_results(each, is_linear) for each in (runtime, twin))
        for name, truth in expected.items():
            error = float((found[name].cpu() - truth).norm() / truth.norm())
            if not error < _TOLERANCE:
                raise ArithmeticError(f"its splats are {error:.0%} off the reference in the {name}")


def _results(runtime: Runtime, is_linear: bool) -> dict[str, Tensor]:
    rasteriser, lens = RASTERISERS[runtime.backend](runtime), lens_of(View(CAMERA), SPACE)
    table = random_table(is_linear=is_linear, is_glossy=is_linear, device=runtime.device)
    picture = rasteriser.draw(table, lens, None)
    return {"picture": picture.rgba, "depth": picture.depth} | step_results(rasteriser, table, lens, 2)


def random_table(
    count: int = 700,
    size: float = 0.02,
    degree: int = 3,
    is_linear: bool = False,
    is_antialiased: bool = True,
    is_glossy: bool = False,
    device: torch.device | str = "cpu",
) -> SplatTable:
    """From specks to splats that span several tiles, and from faint to solid. Some colours are negative."""
    rows = torch.randn(count, COLOUR + 3 * (degree + 1) ** 2, generator=torch.Generator().manual_seed(0))
    rows[:, POSITION:SCALE] *= 0.25
    rows[:, SCALE:OPACITY] = rows[:, SCALE:OPACITY] * 0.8 + np.log(size)
    rows[:, OPACITY] *= 3
    rows[:, ROTATION:COLOUR] = torch.nn.functional.normalize(rows[:, ROTATION:COLOUR], dim=1)
    rows[:, COLOUR + 3 :] *= 0.2
    table = SplatTable(torch.empty(0, device=device), 0, is_linear, is_antialiased)
    table.fill(rows)
    if is_glossy:
        add_gloss(table, table.rows()[:, COLOUR : COLOUR + 3], _waves_of_light)
        rows = table.rows()
        gloss = rows[:, table.gloss_column :]
        gloss[:, columns.BLUR] = (BLURS * rows[:, COLOUR].sigmoid() - 0.5).clamp(0, BLURS - 1)
        gloss[:, columns.SHARE : columns.GLOSS_VARIANCE] = rows[:, COLOUR : COLOUR + 3]
        gloss[:, columns.GLOSS_VARIANCE :] = 1
        table.fill(rows)
    return table


def _waves_of_light(directions: np.ndarray, alphas: np.ndarray) -> np.ndarray:
    return 1.1 + np.sin(directions @ [[3, 1, 2], [1, -4, 2], [2, 2, -3]] + np.log(alphas)[:, None])


def step_results(rasteriser: Rasteriser, table: SplatTable, lens: Lens, steps: int) -> dict[str, Tensor]:
    """What steps have changed, by name. Every variance starts at 1, so that a change follows its gradient's size."""
    first_rows = table.rows()
    first_history = first_rows.new_zeros(table.count, columns.HISTORY_COLUMNS)
    first_history[:, columns.VARIANCE : columns.EFFECT] = 1
    history, views = grouped(first_history), _random_views(table.is_linear)
    looks: dict[str, Any] = {"background": (0.2, 0.9, 0.5), "gain": (1.1, 0.9, 1.0), "offset": (0.02, 0.0, -0.02)}
    shots = [Shot(lens=lens, first_pixel=views.firsts[step % 2], shift=(3, step % 4), **looks) for step in range(steps)]
    shots[0].lens.far = 1.5  # so later steps need more entries
    lesson = Recipe(splats=table.count, degree=3, pixel_size=1e-3, grain=0.1 * table.is_linear).lesson(0, 0.1, 3)
    lesson.alpha_weight, lesson.shrinking = 1, 0.01
    rasteriser.study(views)
    seen, squared_error = rasteriser.take_steps(table, history, shots, lesson)
    changes = table.rows() - first_rows
    parts = changes[:, : table.gloss_column].tensor_split([SCALE, OPACITY, ROTATION, COLOUR, COLOUR + 3], 1)
    results = dict(zip(("positions", "scales", "opacities", "rotations", "colours", "harmonics"), parts, strict=True))
    results |= {f"gloss {column}": values for column, values in enumerate(changes[:, table.gloss_column :].T)}
    learned = ungrouped(history, table.count) - first_history
    results |= {f"history {column}": values for column, values in enumerate(learned.T)}
    return results | {"seen": torch.tensor(float(seen)), "squared error": torch.tensor(squared_error)}


def _random_views(is_linear: bool) -> TrainingViews:
    """Two of CAMERA's size, with a mask."""
    pixels, generator = CAMERA.width * CAMERA.height, torch.Generator().manual_seed(1)
    colours = torch.rand(2 * pixels, 4, generator=generator)
    usable = torch.rand(2 * pixels, generator=generator) > 0.1
    stored = colours.half() if is_linear else (255 * colours).byte()
    return TrainingViews([CAMERA] * 2, [0, pixels], stored, None, usable)
