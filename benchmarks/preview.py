"""How quick the live preview is, in a real Blender window, while a dataset trains.

    .venv/bin/python tests/window/launch.py --no-events BLENDER benchmarks/preview.py FOLDER /FULL/PATH/OF/DATASET

"Warm" is with the kernels compiled and the self-check done. The backend's process is not yet running.
"""

import functools
import os
import time
from collections import defaultdict
from pathlib import Path

import bpy
import driver
import numpy as np

VIEW_CHANGES = 20
IDLE_SECONDS = 3

held = defaultdict(list)  # milliseconds of each call on the main thread, by name
asked, arrived = {}, {}  # when each view's request left, and when its first frame came, by serial


def time_calls(owner, name):
    plain = getattr(owner, name)

    @functools.wraps(plain)
    def timed(*arguments):
        began, worked = time.perf_counter(), time.thread_time()
        try:
            return plain(*arguments)
        finally:
            calls = held[label := f"{owner.__name__.split('.')[-1]}.{name}"]
            calls.append(1e3 * (time.perf_counter() - began))
            if calls[-1] > 30:
                working = 1e3 * (time.thread_time() - worked)
                print(f"Slow: call {len(calls)} of {label}, {calls[-1]:.0f} ms, {working:.0f} of them on a core")

    setattr(owner, name, timed)


def time_link(link):
    send, deliver = link.Outbox.send, link.Connection._deliver

    def sending(self, content, *request):
        if isinstance(content, link.messages.Preview):
            asked[content.serial] = time.perf_counter()
        send(self, content, *request)

    def delivering(self, envelope):
        deliver(self, envelope)
        if envelope.kind == "packedframe":
            arrived.setdefault(envelope.fields["serial"], time.perf_counter())

    link.Outbox.send, link.Connection._deliver = sending, delivering


def processor_seconds(pid):
    user, system = Path(f"/proc/{pid}/stat").read_text().rsplit(")", 1)[1].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def summary(values):
    return "median {:.0f} ms, 95% within {:.0f}, longest {:.0f}".format(*np.percentile(values, [50, 95, 100]))


def view_changes(centre, reach):
    """The add-on learns of a change when Blender draws it, which software OpenGL makes slow."""
    (feed,) = driver.feeds()
    for turn in np.linspace(0.1, 6, VIEW_CHANGES):
        serial, changed = feed._serial, time.perf_counter()
        driver.look(centre, (np.sin(turn), -np.cos(turn), 0.5), reach)
        yield from driver.until(lambda: feed._serial > serial, every=0.001)  # noqa: B023
        yield from driver.until(lambda: feed.frame.serial > serial, every=0.001)  # noqa: B023
        held["view change"].append(1e3 * (arrived[feed.frame.serial] - changed))
        held["request"].append(1e3 * (arrived[feed.frame.serial] - asked[feed.frame.serial]))
        held["taken"].append(1e3 * (time.perf_counter() - changed))
        yield 0.25


def scenario():
    scene = bpy.context.scene
    bpy.data.batch_remove(list(scene.objects))
    settings = scene.nerfkiln
    settings.folder, settings.train_on, settings.dataset = str(driver.OUTPUT), "DATASET", driver.ARGUMENTS[0]
    settings.seconds = 60
    viewports, link = driver.addon("preview.viewport").Viewports, driver.addon("link.connection")
    for name in ("ask", "draw", "poll"):
        time_calls(viewports, name)
    time_calls(driver.addon("ui.jobs").JobOperator, "_advance")
    time_calls(driver.addon("ui.train"), "_draw_figures")
    time_link(link)
    yield from driver.open_sidebar()

    pressed = time.perf_counter()
    driver.start("train")
    yield from driver.until(lambda: any(feed.frame for feed in driver.feeds()), every=0.01)
    print(f"First preview: {time.perf_counter() - pressed:.1f} s after Train")
    nerf = scene.objects["NeRF"]
    place = nerf.location.copy(), 2.2 * max(nerf.nerfkiln.size)
    yield from view_changes(*place)
    assert driver.session().is_training
    driver.save(driver.screenshot(), "training")
    print(f"New frame after a view change: {summary(held.pop('view change'))}")
    print(f"  from the add-on's request: {summary(held.pop('request'))}")
    print(f"  until Blender, done with its own redraw, takes it: {summary(held.pop('taken'))}")

    bpy.ops.nerfkiln.stop()
    yield from driver.job_done()
    began = time.perf_counter()
    yield from driver.settle()
    print(f"Sharp {time.perf_counter() - began:.1f} s after Stop")
    for name, calls in held.items():
        print(f"Main thread in {name}, {len(calls)} calls: {summary(calls)}; {sum(c > 30 for c in calls)} over 30")

    yield 6  # for Blender's own report to fade
    processes = {"Blender": os.getpid(), "backend": driver.session().connections.local().pid}
    before, calls = {name: processor_seconds(pid) for name, pid in processes.items()}, sum(map(len, held.values()))
    yield IDLE_SECONDS
    used = ", ".join(f"{name} {processor_seconds(pid) - before[name]:.2f} s" for name, pid in processes.items())
    print(f"Idle for {IDLE_SECONDS} s: {sum(map(len, held.values())) - calls} calls of ours; processor time: {used}")


driver.play(scenario())
