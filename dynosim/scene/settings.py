"""The `scene` block of a scenario: what the robot knows at the start, and how it updates its graph."""

from pathlib import Path

from pydantic import Field

from dynosim.core.settings import NonNegative, Positive, Settings


class SceneSettings(Settings):
    enabled: bool | None = None  # None: on wherever there are rooms, objects or a graph
    graph: Path | None = None  # from an earlier visit
    known: bool = True  # without a `graph`: the robot knows the objects as they were before any event
    away: NonNegative = 0.0  # seconds since that visit
    confirmations: int = Field(3, ge=1, le=100)  # the fewest detections that add an object, and misses that remove one
    threshold: Positive | None = None  # distance below which two embeddings match; None: estimated from the data
    place_spacing: float = Field(1.0, ge=0.2, le=100)  # metres
    bind_flow: bool = True  # flow cells move with the nearest place
    stable_window: NonNegative = 3.0  # seconds without a correction before flow is bound to places
