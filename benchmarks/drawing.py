"""The viewer: frames per second in real time, and the time to draw a large crowd."""

from time import perf_counter

import numpy as np

from benchmarks.common import show, sized
from dynosim import Episode, load_scenario
from dynosim.sim.scenarios.loading import ScenarioLike
from dynosim.viewer.drawing.painter import Painter
from dynosim.viewer.drawing.stage import Stage
from dynosim.viewer.window import has_display
from dynosim.viewer.window.base import SIZE
from dynosim.viewer.window.live import LivePlayer, LiveWindow


def drawing_ms(scenario: ScenarioLike) -> list[float]:
    """Of a new frame each time, with the panel: the median and the 95th percentile."""
    episode, seconds = Episode(scenario), []
    painter = Painter(Stage.of(episode.simulation, 0), SIZE)
    for frame in episode:
        started = perf_counter()
        painter.follow(frame)
        painter.picture(frame, 0.03)
        seconds.append(perf_counter() - started)
    return (1000 * np.percentile(seconds[sized(30, 0) :], [50, 95])).tolist()


def in_a_window() -> None:
    """As fast as the window can go, with the episode kept to real time."""
    scenario = load_scenario("concourse", sized({}, {"time_limit": 0.5}))
    window = LiveWindow(lambda seed: LivePlayer(Episode(scenario, seed=seed), lambda _: None), 0)
    window.refresh(0.0)
    moments, people = [perf_counter()] * 2, []
    while window.player.outcome is None:
        window.refresh(moments[-1] - moments[-2])
        moments.append(perf_counter())
        people.append(len(window.player.frame.people.ids))
    seconds, gaps = moments[-1] - moments[0], np.diff(moments)
    row = [
        float(np.mean(people)),
        len(people) / seconds,
        1000 * float(np.percentile(gaps, 99)),
        window.player.frame.time / seconds,
    ]
    show("concourse in a window, every layer on", ["People", "Frames per second", "p99 (ms)", "Of real time"], [row])


def main() -> None:
    crowd = {"time_limit": sized(8, 0.2), "crowd": {"count": sized(1000, 50)}}
    scenarios: dict[str, ScenarioLike] = {
        "concourse": load_scenario("concourse", {"time_limit": sized(10, 0.2)}),
        "1,000 people": crowd,
        "1,000 people and a robot": crowd | {"robot": {}},
    }
    show("Drawing one picture (ms)", ["Scenario", "Median", "p95"], [[n, *drawing_ms(s)] for n, s in scenarios.items()])
    if has_display():
        in_a_window()
    else:
        print("\nSKIPPED the window: there is no display; run this under xvfb-run")
