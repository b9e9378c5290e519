"""The `dynosim` command. Commands import the library when they run, so that `--help` is instant."""

import gc
import os
import sys
import warnings
from typing import Annotated, Any

import typer

import dynosim
from dynosim.cli import episodes, experiments, flow, offline, ros, scene, tuning
from dynosim.cli.output import note
from dynosim.core.errors import DynosimError, DynosimWarning

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for _command in (
    *(episodes.run, episodes.replay, episodes.explain, episodes.scenarios),
    *(experiments.evaluate, tuning.tune, experiments.check),
    *(experiments.generate, experiments.train, experiments.calibrate),
    *(offline.forecast, offline.track, offline.plan),
):
    app.command()(_command)
app.command("map")(offline.map_command)
app.add_typer(flow.app, name="flow")
app.add_typer(scene.app, name="scene")
app.add_typer(ros.app, name="ros")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"dynosim {dynosim.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """A simulator for robots among people, with the robot's whole mind in the loop."""


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    note(f"warning: {message}" if issubclass(category, DynosimWarning) else f"{category.__name__}: {message}")


def program() -> None:
    """The console script. Freezing the garbage collector skips a slow and needless collection at exit."""
    try:
        main()
    finally:
        gc.freeze()


def main(arguments: list[str] | None = None) -> None:
    # The matrices are small: more threads would only add overhead.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # numba and GTSAM load a million long-lived objects, so the default threshold of 700 only slows the start.
    gc.set_threshold(100_000)
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="dynosim")
        except DynosimError as error:
            note(f"error: {error}")
            sys.exit(2)
