"""A sound message of every kind that is sent."""

import numpy as np

from nerfkiln.core.cameras import Camera, Distortion, look_at
from nerfkiln.core.disk import Usage
from nerfkiln.core.geometry import Region
from nerfkiln.protocol import animations, exports, messages
from nerfkiln.protocol.instances import NerfInstance, PreviewFrame, Shutter

CAMERA = Camera(look_at(np.array([1.0, -3, 2]), np.zeros(3)), 3, 2, 4.0, 4.0, 1.5, 1.0, distortion=Distortion(0.1))
BALL = Region("sphere", True, np.eye(4))
INSTANCE = NerfInstance("a b/é.nerf", CAMERA, np.diag([1.0, -2, 3, 1]), [BALL], 0.1, 100.0, 0.5)
PREVIEW = messages.Preview(INSTANCE, "colour", "", 6, serial=2)
FRAME = PreviewFrame(2, True, CAMERA, np.eye(4), np.full((1, 2, 3, 4), 0.5), np.ones((2, 3))).packed()
MODEL = exports.EditedModel("a.nerf", [BALL], 0.5)
FACTS = messages.ModelFacts(np.array([[-1.0, -2, -3], [1, 2, 3]]), False)
STATE = messages.RunState(
    "training", "Training", 2.5, 1.0, 40, (1, 4), (2.0, 31.5), FACTS, "the CPU", 1 << 33, ["A note."]
)

SAMPLES = [
    *(PREVIEW, FRAME, FACTS, STATE),
    messages.Hello("1.0"),
    messages.Ping(45.0),
    messages.Alive(0.0),
    messages.Cancel(),
    messages.ShareDone(0.5),
    messages.Notice("Slower kernels are in use."),
    messages.Done(),
    messages.Failed("refused", "No."),
    messages.LendDevice(True),
    messages.Describe("a.nerf"),
    messages.Survey("a.nerf"),
    messages.Surveyed([messages.Plane(np.zeros(3), np.ones(3))], np.ones((2, 3)), np.ones(3)),
    messages.ProbeRay(INSTANCE),
    messages.RaySamples(np.zeros(3), np.ones((2, 3)), *np.ones((4, 2))),
    messages.MakeBillboard(INSTANCE, "colour.exr", "relief.exr"),
    messages.MakeBillboard(
        INSTANCE, "c.exr", "r.exr", shutter=Shutter((-0.25, 0.0, 0.25), (0.9, 1.0, 1.1)), paths=["p"]
    ),
    messages.Train("dataset", "a.nerf", 60.0),
    messages.Steer(paused=True, stopped=False),
    messages.Trained(STATE),
    messages.ListFiles(["a/b"]),
    messages.StoreContents("/store", {"a/b": 3}),
    messages.SurveyStore(),
    messages.StoreSurveyed([messages.StoreEntry("datasets/a", Usage(3, 1.5))]),
    messages.Put("a/b", 0, True, b"abc"),
    messages.Get("a/b", 0),
    messages.Chunk(b"abc"),
    messages.Remove("a"),
    exports.ExportMesh("out", MODEL, 64, Region("box", True, np.eye(4)), 1000, attachment="source.npz"),
    exports.MeshMade(None),
    exports.ExportMeshFile("out", MODEL, 64, None, 1000, 64, np.eye(4), "a b.obj", "a_b"),
    exports.ExportPoints("out", MODEL, 64, None, 1000),
    exports.ExportVolume("out", MODEL, 64, None),
    exports.SplatsMade(1000),
    exports.ExportSplats("out", MODEL, 0, 0.0),
    exports.ExportSplatFile("out", MODEL, 1000, 2.5, "a b.spz", np.eye(4), "display", "-y", "<A>"),
    animations.ExportMovingMesh("out", MODEL, 1000, 64, [0.25, 0.5]),
    animations.ExportAnimatedGlb("out", MODEL, 1000, 64, "a b.glb", 24.0),
    animations.ExportMeshSequence("out", MODEL, "frames", ".obj", 1, False, ["a.nerf"], 64, 1000, 0),
    animations.ExportSplatSequence("out", MODEL, "frames", ".spz", 1, True, [], 0, 0.0, "display", "-y"),
    animations.SequenceMade(48, []),
    exports.ExportPlanes("out", MODEL, CAMERA, 8),
    exports.RenderViews("out", MODEL, "exr", ["colour", "depth"], 24.0, (4, 3), turntable=2),
    exports.ViewsMade(True, FACTS.bounds),
    exports.ReadCameraPath("out", MODEL, "path.json", 24.0),
    exports.FindPoses("out", "photos", 80),
    exports.PosesFound(10, 9, 0.4, []),
    exports.SelfCheck(),
    exports.BackendFacts("the CPU", [], {"Python": "3.11"}),
]
