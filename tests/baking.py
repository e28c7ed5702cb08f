"""Bake for a number of steps, not of seconds, so that a busy machine gets as good a model."""

import threading

import bpy

STEPS = 250


def bake_by_steps(scene, session):
    ended = threading.Event()

    def stop_in_time():
        while not ended.wait(0.05):
            if session.is_training and session.training.state.steps > STEPS:
                session.training.stopped = True

    scene.nerfkiln.seconds = 120
    threading.Thread(target=stop_in_time).start()
    try:
        bpy.ops.nerfkiln.bake()
    finally:
        ended.set()
