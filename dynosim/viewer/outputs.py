"""The output files of one episode."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from dynosim.core.errors import InputError, warn
from dynosim.flow import storage
from dynosim.formats.files import check_writable
from dynosim.formats.maps import saved_map_files, write_map
from dynosim.formats.tracks.datasets import write_episode_table
from dynosim.sim.episode import Episode
from dynosim.sim.frames import Frame, add_frame

Observer = Callable[[Frame], None]


@dataclass(frozen=True, slots=True)
class Outputs:
    trace: Path | None = None
    plot: Path | None = None
    record: Path | None = None
    video: Path | None = None
    flow: Path | None = None
    scene: Path | None = None
    video_size: tuple[int, int] | None = None
    overwrite: bool = False
    map: Path | None = None
    bag: Path | None = None

    @contextmanager
    def of(self, episode: Episode) -> Iterator[Observer]:
        """Yields a function to call with each frame. The files are written on exit, unless there was an error."""
        with ExitStack() as files:
            observers = list(self._observers(episode, files))

            def observe(frame: Frame) -> None:
                for observer in observers:
                    observer(frame)

            yield observe
            if self.plot:
                from dynosim.viewer.plots.figures import save_figure
                from dynosim.viewer.plots.trajectories import episode_figure

                save_figure(episode_figure(episode), self.plot, overwrite=self.overwrite)
            if self.flow and episode.flow is not None:
                episode.flow.save(self.flow, overwrite=self.overwrite)
            if self.scene and episode.scene is not None:
                episode.scene.save(self.scene, overwrite=self.overwrite)
            if self.map and episode.mind is not None:
                if (occupancy := episode.mind.occupancy()) is None:
                    warn(f"{self.map}: was not written, since the robot knows of no wall or obstacle")
                else:
                    write_map(self.map, occupancy, overwrite=self.overwrite)

    def _observers(self, episode: Episode, files: ExitStack) -> Iterator[Observer]:
        """Check the paths and open the files. Drawing modules are imported only if needed, because they load slowly."""
        overwrite = self.overwrite
        if (self.flow or self.scene or self.map or self.bag) and episode.mind is None:
            raise InputError(
                f"{episode.scenario.name}: has no robot for a map or bag; add one, or use 'dynosim flow fit'"
            )
        if self.flow:
            storage.check_path(self.flow, overwrite=overwrite)
        for path in filter(None, (self.scene, *(saved_map_files(self.map) if self.map else ()))):
            check_writable(path, overwrite=overwrite)
        if self.trace:
            table = files.enter_context(write_episode_table(self.trace, overwrite=overwrite))
            yield partial(add_frame, table, episode.simulation.landmarks)
        if self.plot:
            from dynosim.viewer.plots.figures import check_figure_path

            check_figure_path(self.plot, overwrite=overwrite)
        if self.bag:
            from dynosim.formats.logs.robot_log import Mounting
            from dynosim.formats.logs.ros.bag_writer import write_bag

            mounting = Mounting(*episode.scenario.sensors.lidar.mount)
            bag = files.enter_context(write_bag(self.bag, mounting, overwrite=overwrite))

            def add_to_bag(frame: Frame) -> None:
                assert frame.observation and frame.robot
                bag.add(frame.time, frame.observation, frame.robot.pose, frame.people)

            yield add_to_bag
        if self.record:
            from dynosim.viewer.recording import record

            yield files.enter_context(record(episode, self.record, overwrite=overwrite)).add
        if self.video:
            from dynosim.viewer.drawing.stage import Stage
            from dynosim.viewer.video import write_video

            stage = Stage.of(episode.simulation, episode.seed)
            add = files.enter_context(write_video(stage, self.video, size=self.video_size, overwrite=overwrite))
            yield lambda frame: add(frame, episode.simulation.outcome if episode.finished else None)
