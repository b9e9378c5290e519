"""Open a robot's log of any kind."""

from pathlib import Path

from dynosim.formats.logs.carmen import read_carmen
from dynosim.formats.logs.robot_log import Mounting, RobotLog
from dynosim.formats.logs.ros.bag_files import bag_files


def read_log(
    path: str | Path,
    *,
    scan_topic: str | None = None,
    odom_topic: str | None = None,
    mounting: Mounting | None = None,
) -> RobotLog:
    """Open a log, to iterate over its scans as `Observation`s. Its kind is detected from its content.

    Args:
        path: A CARMEN log (plain, gz, bz2 or xz), a ROS 1 bag, a ROS 2 bag's folder or file, or an MCAP file.
        scan_topic: The laser's topic, or in a CARMEN log the name of its lines. Needed only if that is ambiguous.
        odom_topic: The odometry's topic; `tf` to take it from the transforms; or `none` to use no odometry.
        mounting: Where the laser sits on the robot, instead of the log's value.
    """
    path = Path(path)
    if files := bag_files(path):
        from dynosim.formats.logs.ros.bag_reader import read_bag  # rosbags is slow to import

        return read_bag(path, files, scan_topic, odom_topic, mounting)
    return read_carmen(path, scan_topic, odom_topic, mounting)
