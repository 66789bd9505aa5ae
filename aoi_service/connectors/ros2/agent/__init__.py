"""The bridge's ROS node, as a program of its own. It obeys the daemon, and decides nothing.

rclpy is built for one Python, which need not be ours. So this runs under that one, and may use
only rclpy and the standard library of Python 3.10. Its modules import one another relatively.
"""
