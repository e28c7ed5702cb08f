"""Fixtures for all tests. Nothing here imports torch until it is used: the Blender tests also run where there is none."""

import pytest


@pytest.fixture(scope="session")
def ball_dataset(tmp_path_factory):
    """The folder of a unit ball at the origin, coloured 0.5 + 0.45 * normal."""
    from tests.scenes import write_ball_dataset

    return write_ball_dataset(tmp_path_factory.mktemp("ball") / "dataset")


@pytest.fixture(scope="session")
def ball_model(ball_dataset):
    from nerfkiln.formats.readers import read_dataset
    from nerfkiln.model import choose_runtime
    from nerfkiln.training import Trainer, TrainOptions

    trainer = Trainer(read_dataset(ball_dataset), TrainOptions(steps=300), choose_runtime("cpu"))
    while not trainer.done:
        trainer.advance(1)
    trainer.save(ball_dataset.parent / "ball.nerf")
    return ball_dataset.parent / "ball.nerf"
