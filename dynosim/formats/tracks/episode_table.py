# shim
from dynosim.formats.tracks.datasets import EPISODE_COLUMNS as COLUMNS  # noqa
from dynosim.formats.tracks.datasets import EpisodeTableWriter  # noqa
from dynosim.formats.tracks.datasets import write_episode_table  # noqa
