"""`dynosim map`."""

import math
import sys
from pathlib import Path
from time import perf_counter
from typing import Annotated, Any

import typer

from dynosim.cli import options, output
from dynosim.core.errors import InputError


def map_command(
    log: Annotated[Path, typer.Argument(metavar="LOG", help="A CARMEN log, a ROS 1 or ROS 2 bag, or an MCAP file.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="For the map, the trajectory, the people and the rest.")],
    scan_topic: Annotated[str | None, typer.Option(metavar="TOPIC", help="The laser, if there are several.")] = None,
    odom_topic: Annotated[
        str | None, typer.Option(metavar="TOPIC", help="The odometry; 'tf' for the transforms, 'none' to do without.")
    ] = None,
    mounting: Annotated[
        str | None, typer.Option(metavar="X,Y,YAW", help="The laser's place on the robot, in metres and radians.")
    ] = None,
    upside_down: Annotated[bool, typer.Option("--upside-down", help="With --mounting: the laser hangs.")] = False,
    relations: Annotated[Path | None, typer.Option(metavar="FILE", help="Score against these true motions.")] = None,
    overrides: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a key, as in flow.cell=0.5.")
    ] = None,
    force: options.Force = False,
    json: options.Json = False,
) -> None:
    """Map a building and its people from a real robot's log."""
    from dynosim.formats.logs.laser import Mounting
    from dynosim.formats.logs.reading import read_log
    from dynosim.offline.mapping.map_log import check_folder, map_log
    from dynosim.offline.mapping.outputs import NAMES
    from dynosim.sim.scenarios.loading import parse_overrides

    if upside_down and mounting is None:
        raise InputError("--upside-down replaces the log's own mounting; give --mounting X,Y,YAW too, such as 0,0,0")
    x, y, yaw = output.parse_numbers(mounting or "0,0,0", "--mounting", "X,Y,YAW")
    if abs(yaw) > math.tau or math.hypot(x, y) > 10:
        raise InputError(f"--mounting {mounting}: write X and Y in metres, and YAW in radians")
    changes, started = parse_overrides(overrides or ()), perf_counter()
    output.check_distinct([out / name for name in NAMES], filter(None, [log, relations]))
    check_folder(out, overwrite=force)
    with output.working():
        placed = Mounting(x, y, yaw, upside_down) if mounting else None
        opened = read_log(log, scan_topic=scan_topic, odom_topic=odom_topic, mounting=placed)
        mapped = map_log(
            opened, out, relations=relations, overrides=changes, overwrite=force, progress=sys.stderr.isatty()
        )
    summary = mapped.summary | {"seconds": perf_counter() - started}
    if json:
        output.print_json(summary)
    else:
        _print_summary(summary, out)


def _print_summary(summary: dict[str, Any], out: Path) -> None:
    laser, score = summary["mounting"], summary["relations"]
    place = f"at ({laser['x']:.2f}, {laser['y']:.2f}) m, turned by {math.degrees(laser['yaw']):.0f}°"
    error = "{translation_m:.4f} ± {translation_std_m:.4f} m, {rotation_deg:.3f} ± {rotation_std_deg:.3f}°"
    output.print_fields(
        [
            ("laser", f"{summary['scan_topic']}, {place}{', upside down' if laser['upside_down'] else ''}"),
            ("odometry", summary["odom_topic"] or "none, so the scans alone tell the motion"),
            ("log", "{scans:,} scans over {duration_s:,.0f} s and {distance_m:,.0f} m".format(**summary)),
            ("map", "{:.0f} × {:.0f} m".format(*summary["map_size_m"])),
            ("people", f"{summary['people']:,} tracked"),
            ("flow", f"{summary['flow_cells']:,} cells" if summary["flow_cells"] else None),
            ("relations", score and "{relations:,} scored, {unmatched:,} without their scans".format(**score)),
            ("relation error", score and error.format(**score)),
            ("took", f"{summary['seconds']:.1f} s"),
            ("wrote", f"{out}: {', '.join(Path(file).name for file in summary['files'])}"),
        ]
    )
