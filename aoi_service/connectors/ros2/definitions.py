"""The layouts of the messages that the daemon can read with no ROS, from Humble to Kilted.

A field is TYPE NAME. A type is a letter of `struct`, `s` for text, or another entry, and may end
in [] or [N].
"""

_HEADER = "Header header, "
_XYZ = "d x, d y, d z"
_NUMBERS = {
    "Bool": "?", "Byte": "B", "Char": "B", "Float32": "f", "Float64": "d", "Int8": "b",
    "Int16": "h", "Int32": "i", "Int64": "q", "UInt8": "B", "UInt16": "H", "UInt32": "I",
    "UInt64": "Q",
}  # fmt: skip
_STAMPED = {
    "Accel": "accel", "Point": "point", "Pose": "pose", "PoseWithCovariance": "pose",
    "Quaternion": "quaternion", "Twist": "twist", "TwistWithCovariance": "twist",
    "Vector3": "vector", "Wrench": "wrench",
}  # fmt: skip

PACKAGES: dict[str, dict[str, str]] = {
    "builtin_interfaces": {"Time": "i sec, I nanosec", "Duration": "i sec, I nanosec"},
    "std_msgs": {
        "Header": "Time stamp, s frame_id",
        "String": "s data",
        "ColorRGBA": "f r, f g, f b, f a",
        "MultiArrayDimension": "s label, I size, I stride",
        "MultiArrayLayout": "MultiArrayDimension[] dim, I data_offset",
        **{name: f"{code} data" for name, code in _NUMBERS.items()},
        **{
            f"{name}MultiArray": f"MultiArrayLayout layout, {code}[] data"
            for name, code in _NUMBERS.items()
            if name not in ("Bool", "Char")
        },
    },
    "geometry_msgs": {
        "Point": _XYZ,
        "Vector3": _XYZ,
        "Quaternion": _XYZ + ", d w",
        "Pose": "Point position, Quaternion orientation",
        "Twist": "Vector3 linear, Vector3 angular",
        "Accel": "Vector3 linear, Vector3 angular",
        "Wrench": "Vector3 force, Vector3 torque",
        "Transform": "Vector3 translation, Quaternion rotation",
        "PoseWithCovariance": "Pose pose, d[36] covariance",
        "TwistWithCovariance": "Twist twist, d[36] covariance",
        "TransformStamped": _HEADER + "s child_frame_id, Transform transform",
        **{f"{name}Stamped": f"{_HEADER}{name} {field}" for name, field in _STAMPED.items()},
    },
    "tf2_msgs": {"TFMessage": "TransformStamped[] transforms"},
    "nav_msgs": {
        "Odometry": _HEADER
        + "s child_frame_id, PoseWithCovariance pose, TwistWithCovariance twist",
        "Path": _HEADER + "PoseStamped[] poses",
        "MapMetaData": "Time map_load_time, f resolution, I width, I height, Pose origin",
        "OccupancyGrid": _HEADER + "MapMetaData info, b[] data",
    },
    "sensor_msgs": {
        "BatteryState": _HEADER + "f voltage, f temperature, f current, f charge, f capacity, "
        "f design_capacity, f percentage, B power_supply_status, B power_supply_health, "
        "B power_supply_technology, ? present, f[] cell_voltage, f[] cell_temperature, "
        "s location, s serial_number",
        "CompressedImage": _HEADER + "s format, B[] data",
        "FluidPressure": _HEADER + "d fluid_pressure, d variance",
        "Image": _HEADER + "I height, I width, s encoding, B is_bigendian, I step, B[] data",
        "Imu": _HEADER + "Quaternion orientation, d[9] orientation_covariance, "
        "Vector3 angular_velocity, d[9] angular_velocity_covariance, "
        "Vector3 linear_acceleration, d[9] linear_acceleration_covariance",
        "JointState": _HEADER + "s[] name, d[] position, d[] velocity, d[] effort",
        "Joy": _HEADER + "f[] axes, i[] buttons",
        "LaserScan": _HEADER + "f angle_min, f angle_max, f angle_increment, f time_increment, "
        "f scan_time, f range_min, f range_max, f[] ranges, f[] intensities",
        "MagneticField": _HEADER + "Vector3 magnetic_field, d[9] magnetic_field_covariance",
        "NavSatStatus": "b status, H service",
        "NavSatFix": _HEADER + "NavSatStatus status, d latitude, d longitude, d altitude, "
        "d[9] position_covariance, B position_covariance_type",
        "PointField": "s name, I offset, B datatype, I count",
        "PointCloud2": _HEADER + "I height, I width, PointField[] fields, ? is_bigendian, "
        "I point_step, I row_step, B[] data, ? is_dense",
        "Temperature": _HEADER + "d temperature, d variance",
    },
    "diagnostic_msgs": {
        "KeyValue": "s key, s value",
        "DiagnosticStatus": "B level, s name, s message, s hardware_id, KeyValue[] values",
        "DiagnosticArray": _HEADER + "DiagnosticStatus[] status",
    },
    "visualization_msgs": {
        "UVCoordinate": "f u, f v",
        "MeshFile": "s filename, B[] data",
        "Marker": _HEADER + "s ns, i id, i type, i action, Pose pose, Vector3 scale, "
        "ColorRGBA color, Duration lifetime, ? frame_locked, Point[] points, ColorRGBA[] colors, "
        "s texture_resource, CompressedImage texture, UVCoordinate[] uv_coordinates, s text, "
        "s mesh_resource, MeshFile mesh_file, ? mesh_use_embedded_materials",
        "MarkerArray": "Marker[] markers",
    },
    "rcl_interfaces": {"Log": "Time stamp, B level, s name, s msg, s file, s function, I line"},
    "rosgraph_msgs": {"Clock": "Time clock"},
}
