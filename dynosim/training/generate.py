"""Datasets of simulated episodes, on the same runner as evaluations."""

import base64
import json
import shutil
from functools import partial
from pathlib import Path
from typing import Any

from dynosim.core.errors import warn
from dynosim.formats.files import write_text
from dynosim.formats.logs import sensor_log
from dynosim.formats.tracks import datasets
from dynosim.jobs.ledger import describe, open_ledger
from dynosim.jobs.processes import DEFAULT_TIMEOUT, Reply
from dynosim.jobs.runner import Work, check_counts, episode_job, open_pool, run_missing_jobs
from dynosim.jobs.worker import Heartbeat, with_heartbeat
from dynosim.sim.assets import world_for
from dynosim.sim.episode import Episode, check_scenario
from dynosim.sim.frames import add_frame
from dynosim.sim.scenarios.loading import ScenarioLike, load_scenario
from dynosim.training.tracker_output import TrackRecorder
from dynosim.world.grid import outline

_SPLITS = ("train", "validation", "test")


def generate(
    scenario: ScenarioLike,
    *,
    out: str | Path,
    episodes: int,
    planner: str | type | None = None,
    prior: str | type | None = None,
    seed: int = 0,
    jobs: int | None = None,
    cluster: str | None = None,
    timeout: float = DEFAULT_TIMEOUT,
    progress: bool = False,
) -> dict[str, Any]:
    """Make a dataset of simulated episodes. Episodes that are already in `out` are not run again.

    Args:
        scenario: A built-in's name, a YAML file, a dictionary or a `Scenario`.
        out: A new folder, or one to resume or extend.
        episodes: How many. Episode k has the seed `seed` + k.
        planner: A name or a class, a notebook's included, in place of the scenario's. Likewise `prior`.
        jobs: Worker processes, by default one per core; or give `cluster`, the address of a Dask scheduler.
        timeout: Seconds for one tick, after which the episode is left out as an error.
        progress: Whether to show a bar.

    Returns:
        The manifest, which lists the files, each episode's outcome, and the splits.
    """
    check_counts(episodes, jobs, timeout)
    choices = {key: kind for key, kind in {"planner": planner, "prior": prior}.items() if kind}
    out, loaded = Path(out), load_scenario(scenario, choices)
    check_scenario(loaded, seed)
    job = episode_job(f"{__name__}:simulate", loaded)

    def store(number: int, reply: Reply) -> dict[str, Any]:
        if reply.error:
            return {"error": reply.error}
        for kind in datasets.KINDS:
            if kind in reply.value:
                datasets.store_episode(out, kind, number, base64.b64decode(reply.value.pop(kind)))
        return dict(reply.value)

    with (
        open_pool([loaded], jobs, cluster, timeout) as pool,
        open_ledger(out / "config.json", {"seed": seed, "scenario": describe(loaded)}, episodes) as ledger,
    ):
        work = (Work(str(k), job(seed=seed + k, number=k), partial(store, k)) for k in range(episodes))
        run_missing_jobs(ledger, work, pool, len(ledger.entries), episodes, progress)
        if ledger.is_read_only and (out / datasets.MANIFEST).exists():
            return datasets.read_manifest(out)
        entries = [ledger.entries[str(number)] for number in range(episodes)]
        succeeded = [number for number, entry in enumerate(entries) if "error" not in entry]
        manifest: dict[str, Any] = ledger.configuration | {
            "version": datasets.VERSION,
            "episodes": len(succeeded),
            "rows": sum(entries[number]["rows"] for number in succeeded),
            "shards": {kind: datasets.gather_shards(out, kind) for kind in datasets.KINDS},
            "seeds": [seed + number for number in range(episodes)],
            "outcomes": [entry.get("outcome", "error") for entry in entries],
            "other_outcomes": [entry.get("other_outcomes", []) for entry in entries],
            "splits": {name: [k for k in succeeded if datasets.split_of(seed + k) == name] for name in _SPLITS},
            "errors": {str(number): entry["error"] for number, entry in enumerate(entries) if "error" in entry},
        }
        if (occupancy := world_for(loaded.world).occupancy) is not None:  # so that training needs no map file
            manifest["map_outline"] = outline(occupancy).round(3).tolist()
        write_text(out / datasets.MANIFEST, json.dumps(manifest) + "\n", overwrite=True)
        shutil.rmtree(out / ".pending", ignore_errors=True)
    if errors := manifest["errors"]:
        warn(f"{len(errors)} episodes ended in an error, and are left out; the first was {next(iter(errors.values()))}")
    return manifest


def simulate(heartbeat: Heartbeat, scenario: dict[str, Any], seed: int, number: int) -> dict[str, Any]:
    """Run one episode in a worker process, and return its Parquet files as base64."""
    episode, observations = Episode(scenario, seed=seed), []
    rows: list[list[Any]] = []
    table = datasets.EpisodeTableWriter(rows.append, number)
    recorder, tracking_mind = TrackRecorder(number), episode.mind if episode.scenario.perception != "oracle" else None
    for frame in with_heartbeat(episode, heartbeat):
        add_frame(table, episode.simulation.landmarks, frame)
        observations += [frame.observation] if frame.observation else []
        if tracking_mind is not None:
            recorder.add(frame, tracking_mind.estimator.forecaster)
    heartbeat.beat(grace=60.0)
    files = {
        "episodes": datasets.to_parquet(datasets.EPISODE_COLUMNS, rows),
        "sensors": datasets.to_parquet(sensor_log.COLUMNS, list(sensor_log.sensor_rows(number, observations))),
    }
    if tracking_mind is not None:
        files["tracks"] = recorder.to_parquet()
    encoded = {kind: base64.b64encode(content).decode() for kind, content in files.items()}
    others = [robot.outcome for robot in episode.simulation.robots[1:]]
    return {"rows": len(rows), "outcome": episode.simulation.outcome, "other_outcomes": others} | encoded
