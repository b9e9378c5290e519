"""Videos of an episode, as MP4 or GIF files or in a notebook, and still frames. They need no display."""

import base64
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import imageio_ffmpeg
from PIL import Image

from dynosim.core.errors import InputError
from dynosim.formats.files import atomic_path, check_writable
from dynosim.sim.episode import Episode
from dynosim.sim.frames import Frame
from dynosim.viewer.drawing.painter import Painter
from dynosim.viewer.drawing.stage import Stage
from dynosim.viewer.recording import Recording
from dynosim.viewer.window.replay import ReplayPlayer

_GIF_FILTER = "split[a][b];[a]palettegen=max_colors=48[p];[b][p]paletteuse=dither=none:diff_mode=rectangle"
# By file extension: frames per second, the default size in pixels, and ffmpeg's options.
_FORMATS = {
    ".mp4": (30, (1280, 720), ["-c:v", "libx264", "-preset", "veryfast", "-crf", "20", "-pix_fmt", "yuv420p"]),
    ".gif": (10, (840, 460), ["-filter_complex", _GIF_FILTER]),
}
_FINAL_PAUSE = 1.0  # seconds for which the last frame is held, so that the outcome can be read

AddFrame = Callable[[Frame, str | None], None]


@contextmanager
def write_video(
    stage: Stage, path: Path, *, size: tuple[int, int] | None = None, overwrite: bool = False, robot: int = 0
) -> Iterator[AddFrame]:
    """Yields a function that takes each frame, and the outcome with the last frame. The video runs in real time."""
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"{path}: end a video's name in {' or '.join(_FORMATS)}")
    check_writable(path, overwrite=overwrite)
    rate, default_size, encoding = _FORMATS[path.suffix.lower()]
    width, height = (side // 2 * 2 for side in size or default_size)  # H.264 needs even sides
    painter, written = Painter(stage, (width, height)), 0
    painter.robot = robot
    source = ["-f", "rawvideo", "-pix_fmt", "rgb0", "-s", f"{width}x{height}", "-r", str(rate), "-i", "-"]
    with atomic_path(path, overwrite=overwrite) as temporary:
        command = [imageio_ffmpeg.get_ffmpeg_exe(), "-loglevel", "fatal", *source, *encoding, f"file:{temporary}"]
        # In a separate process group, so that Ctrl-C does not kill the encoder.
        with subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, start_new_session=True
        ) as ffmpeg:

            def add(frame: Frame, outcome: str | None) -> None:
                nonlocal written
                assert ffmpeg.stdin
                painter.follow(frame)
                while written / rate < frame.time + (_FINAL_PAUSE if outcome else stage.dt) - 1e-6:
                    painter.picture(frame, 0.0 if outcome else max(written / rate - frame.time, 0.0), outcome)
                    ffmpeg.stdin.write(painter.image.pixels.data)
                    written += 1

            yield add
        if ffmpeg.returncode:
            raise InputError(f"{path}: ffmpeg could not write it; is the disk full?")


def write_still(
    recording: Recording,
    time: float | None,
    path: Path,
    *,
    size: tuple[int, int] | None,
    overwrite: bool,
    robot: int = 0,
) -> None:
    """Save the video's image at `time`, by default the last, as a PNG."""
    if path.suffix.lower() != ".png":
        raise InputError(f"{path}: end a still frame's name in .png")
    stage, last = recording.stage, len(recording) - 1
    if time is not None and not 0 <= time <= last * stage.dt + 1e-6:
        raise InputError(f"--at {time:g}: {recording.path} runs from 0 to {last * stage.dt:g} s")
    check_writable(path, overwrite=overwrite)
    player, painter = ReplayPlayer(recording), Painter(stage, size or _FORMATS[".mp4"][1])
    painter.robot = robot
    player.seek(last if time is None else round(time / stage.dt))
    player.restore(painter)
    with atomic_path(path, overwrite=overwrite) as temporary:
        Image.fromarray(painter.picture(player.frame, outcome=player.outcome)).save(temporary, "png")


@dataclass(frozen=True, slots=True, repr=False)
class Video:
    mp4: bytes

    def _repr_html_(self) -> str:
        source = f"data:video/mp4;base64,{base64.b64encode(self.mp4).decode()}"
        return f"<video controls autoplay muted loop style='max-width:100%' src='{source}'></video>"


def play(episode: Episode, size: tuple[int, int] = (900, 500)) -> Video:
    """The window's image as a video of `size` pixels, which plays when it is the last value of a notebook's cell.

    An unfinished episode is run to its end first. The result's `mp4` holds the video's bytes.
    """
    stage = Stage.of(episode.simulation, episode.seed)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "episode.mp4")
        with write_video(stage, path, size=size) as add:
            for frame in chain(episode.history.frames, episode):
                is_last = episode.finished and frame.time == episode.simulation.time
                add(frame, episode.simulation.outcome if is_last else None)
        return Video(path.read_bytes())
