"""How each message crosses the link. The definitions do not say, so these are lists."""

from typing import NamedTuple

from aoi_service.connectors.mavlink.definitions import BY_ID
from aoi_service.connectors.mavlink.frames import Frame


class Class(NamedTuple):
    order: str | None = None
    """The queue that it shares with its source's other messages. None: only the newest crosses."""
    margin: float | None = None
    """Seconds past the path's least round trip at which it expires. None: it does not."""
    least: float = 0.0
    """Seconds under which the expiry never falls."""
    weight: float = 1.0
    bulk: bool = False
    waits: bool = True
    """Whether it may be held a little, so that the sealed frames before it are not refused."""

    def expiry(self, round_trip: float) -> float | None:
        return None if self.margin is None else max(self.least, round_trip + self.margin)


STATE = Class()
HEARTBEAT = Class(margin=1.0, weight=100)
"""After a second there is a newer one."""
SETPOINT = Class(margin=0.5, weight=100, waits=False)
"""PX4 takes half a second without one for a loss of control."""
COMMAND = Class("commands", margin=0.5, least=1.9)
"""MAVSDK, the least patient ground station, reports a failure after 2 s."""
ANSWER = COMMAND._replace(margin=1.0)
"""To a request for a parameter or a mission. It does no harm late, but with an expiry it is copied
where a repair would outlast the client's patience."""
BUTTONS = SETPOINT._replace(order="commands", weight=1)
CORRECTION = COMMAND._replace(order="corrections")
EVENT = Class("events")
PARAMETERS = Class("parameters", margin=0.0, least=120.0, bulk=True)
"""No client waits so long. With an expiry, each value also crosses by itself and not in a block of
several seconds, which a client would take for silence."""
FILES = PARAMETERS._replace(order="files")
MISSION = Class("missions", bulk=True)
OTHER = Class("other", bulk=True)
"""Another dialect may be busy, and then it holds up only itself."""

_WEIGHTS = {
    50: "ATTITUDE",
    10: "ATTITUDE_QUATERNION GLOBAL_POSITION_INT",
    4: "VFR_HUD SYS_STATUS GPS_RAW_INT EXTENDED_SYS_STATE MISSION_CURRENT CURRENT_MODE",
}
"""What a pilot watches."""

_STATE = """
    SYSTEM_TIME GPS_STATUS GPS2_RAW GPS_RTK GPS2_RTK GNSS_INTEGRITY RAW_IMU SCALED_IMU SCALED_IMU2
    SCALED_IMU3 HIGHRES_IMU RAW_PRESSURE SCALED_PRESSURE SCALED_PRESSURE2 SCALED_PRESSURE3
    LOCAL_POSITION_NED LOCAL_POSITION_NED_COV GLOBAL_POSITION_INT_COV ATTITUDE_QUATERNION_COV
    LOCAL_POSITION_NED_SYSTEM_GLOBAL_OFFSET UTM_GLOBAL_POSITION ALTITUDE ODOMETRY RC_CHANNELS
    RC_CHANNELS_RAW RC_CHANNELS_SCALED SERVO_OUTPUT_RAW ACTUATOR_OUTPUT_STATUS RELAY_STATUS
    ACTUATOR_CONTROL_TARGET NAV_CONTROLLER_OUTPUT ATTITUDE_TARGET POSITION_TARGET_LOCAL_NED
    POSITION_TARGET_GLOBAL_INT CONTROL_SYSTEM_STATE ORBIT_EXECUTION_STATUS OPTICAL_FLOW
    OPTICAL_FLOW_RAD DISTANCE_SENSOR RANGEFINDER OBSTACLE_DISTANCE OBSTACLE_DISTANCE_3D WATER_DEPTH
    WHEEL_DISTANCE SIM_STATE SIMSTATE HIL_STATE_QUATERNION HIL_ACTUATOR_CONTROLS RADIO RADIO_STATUS
    ISBD_LINK_STATUS GSM_LINK_STATUS SATCOM_LINK_STATUS POWER_STATUS BATTERY_STATUS BATTERY2
    SMART_BATTERY_INFO GENERATOR_STATUS EFI_STATUS LOWEHEISER_GOV_EFI RPM RAW_RPM WINCH_STATUS
    ESC_TELEMETRY_1_TO_4 ESC_TELEMETRY_5_TO_8 ESC_TELEMETRY_9_TO_12 ESC_TELEMETRY_13_TO_16
    ESC_TELEMETRY_17_TO_20 ESC_TELEMETRY_21_TO_24 ESC_TELEMETRY_25_TO_28 ESC_TELEMETRY_29_TO_32
    TERRAIN_REPORT FENCE_STATUS LIMITS_STATUS SENSOR_OFFSETS MEMINFO HWSTATUS MCU_STATUS AP_ADC AHRS
    AHRS2 AHRS3 EKF_STATUS_REPORT ESTIMATOR_STATUS VIBRATION WIND WIND_COV AIRSPEED AIRSPEED_AUTOCAL
    AOA_SSA HYGROMETER_SENSOR PID_TUNING ADAP_TUNING DEEPSTALL COMPASSMOT_STATUS MAG_CAL_PROGRESS
    HIGH_LATENCY HIGH_LATENCY2 HOME_POSITION GPS_GLOBAL_ORIGIN AVAILABLE_MODES_MONITOR ADSB_VEHICLE
    AIS_VESSEL UAVIONIX_ADSB_OUT_STATUS UAVIONIX_ADSB_TRANSCEIVER_HEALTH_REPORT NAMED_VALUE_FLOAT
    NAMED_VALUE_INT NAMED_VALUE_STRING DEBUG DEBUG_VECT DEBUG_FLOAT_ARRAY MOUNT_STATUS
    MOUNT_ORIENTATION GIMBAL_REPORT GIMBAL_MANAGER_STATUS GIMBAL_DEVICE_ATTITUDE_STATUS
    AUTOPILOT_STATE_FOR_GIMBAL_DEVICE CAMERA_CAPTURE_STATUS CAMERA_FOV_STATUS CAMERA_THERMAL_RANGE
    CAMERA_TRACKING_IMAGE_STATUS CAMERA_TRACKING_GEO_STATUS VIDEO_STREAM_STATUS UAVCAN_NODE_STATUS
    ONBOARD_COMPUTER_STATUS OPEN_DRONE_ID_LOCATION OPEN_DRONE_ID_ARM_STATUS GOPRO_HEARTBEAT
    HERELINK_TELEM STORM32_GIMBAL_MANAGER_STATUS MLRS_RADIO_LINK_STATS SENS_POWER SENS_MPPT
    SENS_ATMOS SENS_BATMON SENS_POWER_BOARD SENSORPOD_STATUS SENSOR_AIRFLOW_ANGLES FW_SOARING_DATA
    ASLCTRL_DATA ASLCTRL_DEBUG ASLUAV_STATUS ASL_OBCTRL EKF_EXT AVSS_PRS_SYS_STATUS
    AVSS_DRONE_POSITION AVSS_DRONE_IMU
"""

_SETPOINTS = """
    MANUAL_CONTROL MANUAL_SETPOINT RC_CHANNELS_OVERRIDE RADIO_RC_CHANNELS SET_ATTITUDE_TARGET
    SET_POSITION_TARGET_LOCAL_NED SET_POSITION_TARGET_GLOBAL_INT SET_ACTUATOR_CONTROL_TARGET
    TRAJECTORY_REPRESENTATION_WAYPOINTS TRAJECTORY_REPRESENTATION_BEZIER FOLLOW_TARGET
    LANDING_TARGET GPS_INPUT HIL_GPS HIL_SENSOR ATT_POS_MOCAP VISION_POSITION_ESTIMATE
    VISION_POSITION_DELTA VISION_SPEED_ESTIMATE GLOBAL_VISION_POSITION_ESTIMATE
    VICON_POSITION_ESTIMATE GLOBAL_POSITION_SENSOR GIMBAL_CONTROL GIMBAL_DEVICE_SET_ATTITUDE
    GIMBAL_MANAGER_SET_ATTITUDE GIMBAL_MANAGER_SET_PITCHYAW GIMBAL_MANAGER_SET_MANUAL_CONTROL
    STORM32_GIMBAL_MANAGER_CONTROL STORM32_GIMBAL_MANAGER_CONTROL_PITCHYAW
"""
"""With the measurements that a vehicle steers by."""

_LISTS = [
    (STATE, _STATE),
    *((STATE._replace(weight=weight), names) for weight, names in _WEIGHTS.items()),
    (HEARTBEAT, "HEARTBEAT"),
    (SETPOINT, _SETPOINTS),
    (SETPOINT, "TIMESYNC PING"),
    (COMMAND, "SERIAL_CONTROL PARAM_EXT_ACK"),
    (CORRECTION, "GPS_RTCM_DATA GPS_INJECT_DATA"),
    (EVENT, "CAMERA_FEEDBACK CAMERA_STATUS PARAM_ERROR"),
    (PARAMETERS, "PARAM_VALUE PARAM_EXT_VALUE"),
    (FILES, "LOG_ENTRY LOG_DATA LOGGING_DATA LOGGING_DATA_ACKED REMOTE_LOG_DATA_BLOCK"),
    (FILES, "DATA_TRANSMISSION_HANDSHAKE ENCAPSULATED_DATA TERRAIN_DATA"),
    (OTHER, "TUNNEL V2_EXTENSION CAN_FRAME CANFD_FRAME DATA16 DATA32 DATA64 DATA96"),
]

LISTED = {name: kind for kind, names in _LISTS for name in names.split()}

_INSTANCES = {
    "ADSB_VEHICLE": "ICAO_address",
    "AIS_VESSEL": "MMSI",
    "DEBUG": "ind",
    "RAW_RPM": "index",
    "RC_CHANNELS_RAW": "port",
    "RC_CHANNELS_SCALED": "port",
    "ACTUATOR_CONTROL_TARGET": "group_mlx",
    "SET_ACTUATOR_CONTROL_TARGET": "group_mlx",
    "LANDING_TARGET": "target_num",
    "OBSTACLE_DISTANCE": "sensor_type",
    "GIMBAL_DEVICE_ATTITUDE_STATUS": "gimbal_device_id",
}
"""Fields that tell instances apart, and lack the mark in the definitions."""

FTP_REPLY = 128
"""The opcodes of MAVLink FTP from here on are ACK and NAK."""


def class_of(frame: Frame) -> Class:
    """A known message that is in no list is a command if it has a target, and else an event."""
    if (definition := frame.definition) is None:
        return OTHER
    if definition.name == "FILE_TRANSFER_PROTOCOL":
        return FILES if frame.get("payload")[3] >= FTP_REPLY else COMMAND
    return LISTED.get(definition.name, COMMAND if "target_system" in definition.fields else EVENT)


def instance_of(frame: Frame) -> str | None:
    """What tells this frame's stream from others of its message, as part of a name."""
    if (name := frame.name) == "TIMESYNC":
        return "reply" if frame.get("tc1") else None
    if (field := _INSTANCES.get(name) or BY_ID[frame.id].instance) is None:
        return None
    if isinstance(value := frame.get(field), bytes):
        return "".join(chr(byte) if byte in _PLAIN else f"%{byte:02X}" for byte in value) or "%"
    return str(value)


_PLAIN = frozenset(range(0x21, 0x7F)) - frozenset(b"%/*?[]+#")
"""Bytes that mean nothing in a name, a pattern or an MQTT topic."""
