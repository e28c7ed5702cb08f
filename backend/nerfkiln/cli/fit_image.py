"""`nerfkiln fit-image`"""

from pathlib import Path
from typing import Annotated

import typer

from nerfkiln.cli.common import Device, Threads, progress_bar, say
from nerfkiln.core.atomic import check_writable
from nerfkiln.core.errors import KilnError


def fit_image(
    image: Annotated[Path, typer.Argument(help="A picture. What is clear in it counts as white.", show_default=False)],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="PNG", help="The sheet. By default, NAME-fits.png here.")
    ] = None,
    encoding: Annotated[
        list[str] | None, typer.Option(help="none, positional, fourier or hashgrid, once for each. By default, all.")
    ] = None,
    steps: Annotated[int, typer.Option(min=1, help="How many steps each encoding gets.")] = 1000,
    device: Device = "auto",
    threads: Threads = None,
) -> None:
    """Fit a neural field to one picture with each encoding, and write a sheet that compares them."""
    from nerfkiln import images
    from nerfkiln.devices import choose_runtime
    from nerfkiln.evaluation.image_fit import ENCODINGS, fit_picture, sheet_with_close_ups
    from nerfkiln.evaluation.metrics import over_white, psnr, ssim
    from nerfkiln.images.sheets import SheetCell

    names = [name.strip().lower() for each in encoding or ENCODINGS for name in each.split(",")]
    for name in names:
        if name not in ENCODINGS:
            raise KilnError(f"There is no encoding {name!r}. Choose from {', '.join(ENCODINGS)}.")
    truth = over_white(images.read_rgba(image))
    path = output or Path(f"{image.stem}-fits.png")
    if path.suffix.lower() != ".png":
        raise KilnError(f"The sheet is a PNG. End the name {path.name} in .png.")
    if path.exists() and (output is None or path.samefile(image)):
        raise KilnError(f"{path} would be overwritten. Choose another name with -o.")
    check_writable(path)
    runtime = choose_runtime(device, threads=threads, report=say)
    cells = [SheetCell("Truth", truth)]
    for name in dict.fromkeys(names):
        with progress_bar(f"Fitting with {name}") as report:
            fit = fit_picture(truth, name, steps, runtime, report)
        score = psnr(truth, fit.picture)
        print(f"{name:10}  PSNR {score:.2f} dB  SSIM {ssim(truth, fit.picture):.4f}  {fit.seconds:.1f} s", flush=True)
        cells.append(SheetCell(f"{name}: {score:.1f} dB", fit.picture))
    images.write_png(path, sheet_with_close_ups(cells, truth))
    say(f"The sheet is {path}.")
