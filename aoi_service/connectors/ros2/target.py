"""`PATTERN[,PATTERN…][?domain=N&python=PATH]`."""

import re
from fnmatch import fnmatchcase
from typing import NamedTuple

from aoi_service.errors import InputError

_HIGHEST_DOMAIN = 232
"""Above it, DDS runs out of port numbers."""

_PATTERN = re.compile(r"[A-Za-z0-9_/*?!\[\]-]+")

_PLUMBING = re.compile(
    r".*/(rosout|parameter_events|describe_parameters|[gs]et_parameters|get_parameter_types"
    r"|list_parameters|set_parameters_atomically|get_type_description|[gs]et_logger_levels|_.*)"
)
"""What every node has, and names that ROS hides."""


class Target(NamedTuple):
    patterns: tuple[str, ...]
    domain: int | None = None
    python: str | None = None

    def offers(self, name: str) -> bool:
        """A pattern that matches an action covers its topics and services."""
        name = name.partition("/_action/")[0]
        plumbing = _PLUMBING.fullmatch(name)
        return any(
            fnmatchcase(name, each) and (not plumbing or plumbing[1] in each)
            for each in self.patterns
        )


def parse_target(text: str) -> Target:
    """Raises InputError."""
    listed, *query = re.split(r"\?(?=\w+=)", text, maxsplit=1)
    patterns = [each for part in listed.split(",") if (each := part.strip())]
    for pattern in patterns:
        if not _PATTERN.fullmatch(pattern):
            raise InputError(
                f"{pattern!r:.60} matches no ROS name: give patterns such as ros2:/odom,/camera/*"
            )
    options = dict(each.partition("=")[::2] for part in query for each in part.split("&"))
    if unknown := options.keys() - {"domain", "python"}:
        raise InputError(f"the ros2 bridge has no option {min(unknown)!r}: give domain or python")
    domain = options.get("domain")
    if domain is not None and not (
        re.fullmatch("[0-9]{1,3}", domain) and int(domain) <= _HIGHEST_DOMAIN
    ):
        raise InputError(f"{domain!r:.40} is no ROS domain: give 0 to {_HIGHEST_DOMAIN}")
    rooted = tuple(each if each[0] in "/*" else f"/{each}" for each in patterns)
    return Target(rooted, None if domain is None else int(domain), options.get("python"))
