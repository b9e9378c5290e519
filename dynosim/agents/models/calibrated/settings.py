"""The `crowd.calibrated` block, and the model's defaults for a person."""

from typing import Any, Literal

from pydantic import Field

from dynosim.core.settings import Settings

# Ranges for `crowd.radius`, `crowd.speed` and `crowd.tau`. The disc has about the area of an adult seen from above.
PERSON_DEFAULTS = {"radius": (0.17, 0.19), "speed": (1.15, 1.65), "tau": (0.401, 0.401)}
# The wide response, to a robot that drives at someone who stands or walks away. With the fitted one, it hits them.
_WIDE_ROBOT_GAP = 0.2  # m added to the gaps between people
FULL_EFFORT = 2.0  # times the swerve for a person: all of the avoiding, instead of half


class CalibratedSettings(Settings):
    """The calibrated crowd's parameters. docs/calibration.md lists which defaults were fitted, and to what."""

    avoidance: float = Field(2.0, ge=0, le=10)  # gain on the swerve that would just clear another person
    horizon: float = Field(3.15, ge=0.1, le=30)  # s; the weight of an encounter decays with this time constant
    passing_gap: float = Field(0.404, ge=0, le=2)  # m between bodies that people aim for
    braking: float = Field(0.254, ge=0, le=1)  # the weight of speed changes; direction changes have 1
    repulsion: float = Field(0.802, ge=0, le=5)  # m/s away from another person, at contact
    personal_space: float = Field(0.596, ge=0.01, le=2)  # m between bodies at which the repulsion reaches 0
    rear_view: float = Field(0.355, ge=0, le=1)  # the weight of a person behind; a person ahead has 1
    time_gap: float = Field(0.289, ge=0.1, le=5)  # s kept to the person in front
    following: float = Field(0.783, ge=0, le=1)  # the share of that person's speed that a follower adds
    free_flow: float = Field(3.54, ge=0.1, le=50)  # m/s gained per m² of area per person above that of a jam
    jam_density: float = Field(2.14, ge=1, le=12)  # people per m² ahead at which the speed falls to `shuffle`
    shuffle: float = Field(0.388, ge=0.05, le=2)  # m/s, the speed in a jam
    oncoming_weight: float = Field(0.6, ge=0, le=2)  # the weight of oncoming people in the density
    door_caution: float = Field(0.269, ge=0, le=10)  # the relative increase in density where walls converge
    wall_gap: float = Field(0.216, ge=0.01, le=2)  # m from a wall within which people move away from it

    side: Literal["right", "left", "none"] = "right"  # the side that people keep to when they meet
    side_bias: float = Field(0.15, ge=0, le=2)  # m that people will move sideways to pass on that side
    sight: float = Field(4.5, ge=3, le=20)  # m within which people react to each other
    variety: float = Field(0.25, ge=0, le=0.9)  # each person's gaps differ from the above by up to this share
    group_gap: float = Field(0.35, ge=0, le=2)  # m between the bodies of companions
    jam_tolerance: float = Field(1.0, ge=0, le=10)  # m² per person; how much less people slow down after a jam

    robot_passing_gap: float = Field(0.147, ge=0, le=5)  # m between bodies that people aim for, head on or at rest
    robot_crossing_gap: float = Field(0.334, ge=0, le=5)  # the same, where the robot crosses their path
    robot_crossing_horizon: float = Field(0.97, ge=0.1, le=30)  # s; as `horizon`, where the robot crosses
    robot_space: float = Field(0.195, ge=0.01, le=5)  # m; as `personal_space`
    robot_effort: float = Field(1.38, ge=0, le=10)  # times the swerve for a person
    robot_variety: float = Field(0.616, ge=0, le=0.9)  # as `variety`, for the gaps to the robot
    # m added to the gaps between people, for any robot. If set, it replaces the six keys above.
    robot_gap: float | None = Field(None, ge=0, le=3)

    def resolved(self) -> dict[str, Any]:
        """Every key's value, with `robot_gap` expressed in the keys that it replaces."""
        values = self.model_dump()
        if self.robot_gap is None:
            return values | {"robot_gap": _WIDE_ROBOT_GAP}
        gap, space = self.passing_gap + self.robot_gap, self.personal_space + self.robot_gap
        gaps = {"robot_passing_gap": gap, "robot_crossing_gap": gap, "robot_space": space}
        return (
            values
            | gaps
            | {"robot_effort": FULL_EFFORT, "robot_variety": self.variety, "robot_crossing_horizon": self.horizon}
        )
