"""The sensor log: what a robot sensed, one reading per row."""

from collections.abc import Iterator, Sequence
from typing import Any

from dynosim.core.records import NO_ID, Command, Observation

COLUMNS = ("episode", "time", "kind", "id", "v", "omega", "range", "bearing", "lateral")


def sensor_rows(episode: int, observations: Sequence[Observation]) -> Iterator[list[Any]]:
    """In the log, odometry holds from its time on; an observation's is that of the interval before it."""
    motions = [*(observation.odometry for observation in observations[1:]), Command()]
    for observation, motion in zip(observations, motions, strict=False):
        yield [episode, observation.time, "odometry", None, motion.v, motion.omega, None, None, motion.lateral]
        for kind, seen in (("person", observation.people), ("landmark", observation.landmarks)):
            for identity, distance, bearing in zip(seen.ids.tolist(), seen.ranges.tolist(), seen.bearings.tolist(), strict=True):
                yield [episode, observation.time, kind, None if identity == NO_ID else identity, None, None, distance, bearing, None]
