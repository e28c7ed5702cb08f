"""A run on an SSH host whose link drops while its model comes home."""

from types import SimpleNamespace

from blender_addon.link import hosted, transfer
from blender_addon.link.steps import complete
from blender_addon.link.training import Training


def test_a_run_that_has_ended_is_only_fetched(tmp_path, monkeypatch):
    def giving(result):
        def steps(*arguments):
            yield from ()
            return result

        return steps

    training, fetched = Training(tmp_path, tmp_path / "model.nerf", 10, attempts=2, has_ended=True), []
    held = SimpleNamespace(root="store", sizes={hosted.name_on_host(training.model): 1})
    monkeypatch.setattr(transfer, "list_files", giving(held))
    monkeypatch.setattr(transfer, "upload", giving(None))
    monkeypatch.setattr(hosted, "note", lambda *arguments: None)
    monkeypatch.setattr(hosted, "bring_home", lambda *arguments: fetched.append(arguments[-1]) or ())
    takes_no_calls = SimpleNamespace(backend=SimpleNamespace(host="host"))
    complete(training._visit(None, takes_no_calls, "dataset", {}))
    assert fetched == [training.model]
