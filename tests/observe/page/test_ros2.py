"""The ROS 2 bridge's messages on the page, which needs no ROS."""

import struct

from playwright.async_api import expect

from aoi_service.connectors.kinds import fields_of
from aoi_service.connectors.ros2 import cdr
from aoi_service.connectors.ros2.records import Offer, Tag
from tests.connectors.ros2.world import HEADER, ZERO
from tests.observe.page.browsing import in_browser, picture, row, showing

pytestmark = in_browser

COVARIANCE = {"covariance": cdr.Numbers("<", "d", 1, struct.pack("<36d", *[0.0] * 36))}
POSE = {"position": ZERO | {"x": 12.25}, "orientation": ZERO | {"w": 1.0}}
ODOMETRY = {
    "header": HEADER,
    "child_frame_id": b"base_link",
    "pose": {"pose": POSE} | COVARIANCE,
    "twist": {"twist": {"linear": ZERO, "angular": ZERO}} | COVARIANCE,
}


async def test_a_compressed_image_is_a_picture_and_odometry_has_fields(page):
    jpeg = cdr.Numbers("<", "B", 1, picture("JPEG", 320))
    image = {"header": HEADER, "format": b"jpeg", "data": jpeg}
    async with showing(page, {}, decode=fields_of) as sender:
        for name, kind, message in (
            ("robot1/ros2/camera", "sensor_msgs/msg/CompressedImage", image),
            ("robot1/ros2/odom", "nav_msgs/msg/Odometry", ODOMETRY),
        ):
            meta = Tag(run="1", offer=Offer(kind)).pack()
            sender.publish(name, cdr.encode(kind, message), meta=meta)
        await expect(row(page, "robot1/ros2/camera")).to_contain_text("JPEG")
        await row(page, "robot1/ros2/camera").click()
        await expect(page.locator("#value img")).to_have_js_property("naturalWidth", 320)
        await row(page, "robot1/ros2/odom").click()
        await expect(page.locator("#value")).to_contain_text('"child_frame_id": "base_link"')
        await page.select_option("#field", "pose.pose.position.x")
        await expect(page.locator("#range")).to_have_text("12.25")
