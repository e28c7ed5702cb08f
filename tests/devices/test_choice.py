"""Which device and kernels a machine gets. Its hardware and the results of its self-checks are made up."""

import json
from types import SimpleNamespace

import pytest
import torch
from typer.testing import CliRunner

from nerfkiln.cli import app
from nerfkiln.compute import cores
from nerfkiln.core.errors import KilnError
from nerfkiln.devices import choice, choose_runtime, hardware
from nerfkiln.devices.choice import CheckResult
from nerfkiln.methods import pick_implementation

SPEEDS = {"fused": 10, "portable": 2, "reference": 1}


@pytest.fixture
def machine(monkeypatch):
    machine = SimpleNamespace(capability=(8, 6), driver="580.95", warp="1.20", lead=5, broken=(), notes=[], checked=[])

    def check(asked, report, again):
        runtime = asked.runtime
        machine.checked.append(path := f"{path_of(runtime)} {asked.method}".strip())
        speed = SPEEDS[runtime.kernels] * (machine.lead if runtime.on_gpu else 1)
        notes = machine.notes if path == "cuda portable" else []
        return CheckResult("it is broken") if path in machine.broken else CheckResult("", speed, 3 * speed, 6, notes)

    monkeypatch.setattr(choice, "remembered_check", check)
    monkeypatch.setattr(hardware, "warp_version", lambda: machine.warp)
    monkeypatch.setattr(hardware, "nvidia_driver", lambda: machine.driver)
    monkeypatch.setattr(hardware, "default_threads", lambda: 8)
    monkeypatch.setattr(cores, "usable_cpus", lambda: 16)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: machine.capability is not None)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda index: "Card")
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda index: machine.capability)
    return machine


def path_of(runtime):
    return f"{runtime.device.type} {runtime.kernels}"


# The machine, the user's wish, what the default method and the voxels get, and a word of the note.
CASES = {
    "good card": ({}, {}, "cuda fused", "cuda portable", None),
    "slow card": ({"lead": 0.5}, {}, "cpu fused", "cpu portable", "2.0 times as fast"),
    "slow card, by name": ({"lead": 0.5}, {"device": "cuda"}, "cuda fused", "cuda portable", None),
    "slow card, one thread": ({"lead": 0.5}, {"threads": 1}, "cuda fused", "cuda portable", None),
    "the CPU, by name": ({}, {"device": "cpu"}, "cpu fused", "cpu portable", None),
    "old card": ({"capability": (6, 1)}, {}, "cpu fused", "cuda reference", "GTX 16"),
    "old driver": ({"driver": "560.35"}, {}, "cuda fused", "cuda reference", "driver 580"),
    "no Warp": ({"warp": None}, {}, "cuda fused", "cuda reference", "pip install warp-lang"),
    "hidden card": ({"capability": None}, {}, "cpu fused", "cpu portable", "NVIDIA's driver"),
    "fused fails": ({"broken": ["cuda fused"], "lead": 6}, {}, "cuda portable", "cuda portable", "it is broken"),
    "portable fails": ({"broken": ["cuda portable"]}, {}, "cuda fused", "cuda reference", "it is broken"),
    "no graphs": ({"notes": ["No graphs."]}, {}, "cuda fused", "cuda portable", "No graphs."),
    "plain kernels": ({}, {"kernels": "reference"}, "cuda reference", "cuda reference", None),
}


@pytest.mark.parametrize("case", CASES)
def test_each_method_gets_the_fastest_that_passed_and_every_fallback_is_told(machine, case):
    changes, wish, for_default, for_voxels, word = CASES[case]
    vars(machine).update(changes)
    said = []
    runtime = choose_runtime(**wish, report=said.append)
    _, other = pick_implementation("voxels", runtime, said.append)
    assert (path_of(runtime), path_of(other)) == (for_default, for_voxels)
    assert {for_default, for_voxels} <= set(machine.checked)
    assert len(set(machine.checked)) == len(machine.checked)
    assert said == [f"Note: {note}" for note in dict.fromkeys(runtime.notes + other.notes)]
    assert any(word in line for line in said) if word else not said
    assert (runtime.trial_rate is not None) == runtime.on_gpu


@pytest.mark.parametrize(
    ("broken", "path"),
    [
        ([], "cuda fused"),
        (["cuda fused splats"], "cpu fused"),
        (["cuda fused splats", "cpu fused splats"], "cuda reference"),
    ],
)
def test_the_splats_kernels_are_checked_at_their_first_use_and_fail_alone(machine, broken, path):
    machine.broken, said = broken, []
    runtime = choose_runtime(report=said.append)
    assert path_of(runtime) == "cuda fused"
    assert machine.checked == ["cuda fused", "cpu fused"]
    assert path_of(pick_implementation("splats", runtime, said.append)[1]) == path
    assert ["(for splats) failed" in line for line in said] == [True] * len(broken)


@pytest.mark.parametrize(("asked", "used"), [(None, 6), (3, 3), (12, 12), (64, 16)])
def test_threads_follow_the_trial_or_the_user_but_never_outnumber_the_processors(machine, asked, used):
    runtime = choose_runtime("cpu", threads=asked)
    assert runtime.threads == pick_implementation("voxels", runtime)[1].threads == used


def test_an_amd_card_gets_only_the_plain_kernels(machine, monkeypatch):
    monkeypatch.setattr(torch.version, "hip", "6.4")
    assert path_of(choose_runtime("cuda")) == "cuda reference"


def test_a_card_that_is_named_is_never_replaced_by_the_cpu(machine):
    machine.broken = [f"cuda {kernels}" for kernels in SPEEDS]
    with pytest.raises(KilnError, match=r"Card cannot be used.*it is broken"):
        choose_runtime("cuda")
    assert machine.checked == machine.broken
    assert path_of(choose_runtime()) == "cpu fused"


def test_a_fallback_is_logged_when_nobody_asks(machine, caplog):
    machine.broken = ["cuda fused"]
    choose_runtime()
    assert "failed its self-check" in caplog.text


def test_the_doctor_lists_every_check(machine):
    machine.broken, machine.notes = ["cuda fused"], ["No graphs."]
    machine.lead = 6
    facts = json.loads(CliRunner().invoke(app, ["doctor", "--json"]).stdout)
    assert (facts["device"], facts["kernels"], facts["self_check"]) == ("cuda:0", "portable", "passed")
    assert [check["failure"] for check in facts["checks"]] == ["it is broken", *[None] * 6]
    assert [check["description"].split()[-1] for check in facts["checks"][-2:]] == ["splats)", "dynamic)"]
    assert "No graphs." in facts["notes"]
    assert "Checked Card, fused kernels: failed." in CliRunner().invoke(app, ["doctor"]).stdout


@pytest.mark.parametrize("asked", [{"device": "tpu"}, {"device": "cuda:99"}, {"kernels": "x"}, {"threads": 0}])
def test_what_cannot_be_had_is_refused_by_name(asked):
    with pytest.raises(KilnError, match=str(*asked.values())):
        choose_runtime(**asked)
