"""The ROS 2 bridge between real rclpy nodes, across the test bed."""
