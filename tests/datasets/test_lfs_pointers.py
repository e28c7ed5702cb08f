import pytest

from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.readers import read_dataset

POINTER = f"version https://git-lfs.github.com/spec/v1\noid sha256:{'d2' * 32}\nsize 2800\n"


@pytest.mark.parametrize(
    "names", [["transforms.json"], ["poses_bounds.npy"], ["cameras.bin", "images.bin"], ["cameras.txt", "images.txt"]]
)
def test_a_clone_without_its_large_files_is_told_so(tmp_path, names):
    (tmp_path / "images").mkdir()
    for name in [*names, "images/0.png"]:
        (tmp_path / name).write_text(POINTER)
    with pytest.raises(KilnError, match="git lfs pull"):
        read_dataset(tmp_path)
