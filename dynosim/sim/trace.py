"""An episode's truth as an episode table."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from dynosim.formats.episode_table import write_episode_table
from dynosim.sim.episode import Episode
from dynosim.sim.frames import Frame


@contextmanager
def write_trace(path: Path, episode: Episode, *, overwrite: bool = False) -> Iterator[Callable[[Frame], None]]:
    """Yields the function to call with each frame. The file appears once the block ends."""
    with write_episode_table(path, overwrite=overwrite) as table:

        def add(frame: Frame) -> None:
            if frame.robot is not None:
                table.robot(frame.time, frame.robot, frame.motion, frame.goal)
            table.people(frame.time, frame.people)
            table.landmarks(frame.time, episode.simulation.landmarks)

        yield add
