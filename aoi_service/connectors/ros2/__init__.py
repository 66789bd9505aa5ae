"""The ROS 2 bridge. docs/ros2.md describes it."""
