"""What programs written against a release rely on. Lines are only ever added to stored/interface.txt."""

import inspect
from pathlib import Path

import typer.main

import nerfkiln
from nerfkiln.cli import app

LISTED = set((Path(__file__).parent / "stored" / "interface.txt").read_text("utf-8").splitlines())
MODEL_MEMBERS = ("at", "density", "query", "render", "render_rays", "trace")


def commands():
    for name, command in typer.main.get_command(app).commands.items():
        if command.hidden:
            continue
        yield f"nerfkiln {name}"
        for place, parameter in enumerate(command.params):
            if parameter.param_type_name == "argument":
                yield f"nerfkiln {name} argument {place}: {parameter.name}"
            elif not parameter.hidden:
                yield from (f"nerfkiln {name} {flag}" for flag in (*parameter.opts, *parameter.secondary_opts))


def python_names():
    offered = {name: getattr(nerfkiln, name) for name in nerfkiln.__all__}
    offered |= {f"Model.{name}": getattr(nerfkiln.Model, name) for name in MODEL_MEMBERS}
    for name, value in offered.items():
        yield f"nerfkiln.{name}"
        if inspect.isfunction(value) or value is nerfkiln.Camera:
            parameters = [parameter for parameter in inspect.signature(value).parameters if parameter != "self"]
            yield from (f"nerfkiln.{name} argument {place}: {each}" for place, each in enumerate(parameters))


def test_nothing_that_was_offered_is_gone_and_nothing_is_offered_unlisted():
    assert {*commands(), *python_names()} == LISTED
