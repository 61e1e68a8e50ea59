"""Tags, which every service treats alike but for its spelling and its error codes."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping

from keygrove.sandbox.call import Call, Conditions
from keygrove.sandbox.refusal import Refusal
from keygrove.sandbox.state import Tagged

TagList = Iterable[Mapping[str, str]]
#: Finds a resource by name, if the caller may make the call on it under these conditions.
Opener = Callable[[Call, str, Conditions], Tagged]

_MOST_TAGS = 50


def from_list(tags: TagList, prefix: str = "") -> dict[str, str]:
    return {tag[f"{prefix}Key"]: tag[f"{prefix}Value"] for tag in tags}


def to_list(tags: Mapping[str, str], prefix: str = "") -> list[dict[str, str]]:
    return [{f"{prefix}Key": key, f"{prefix}Value": value} for key, value in sorted(tags.items())]


def merged(tags: Mapping[str, str], more: Mapping[str, str], error_code: str) -> dict[str, str]:
    if any(key.lower().startswith("aws:") for key in more):
        raise Refusal(error_code, "Tag keys beginning with aws: are reserved.")
    if len(result := {**tags, **more}) > _MOST_TAGS:
        raise Refusal(error_code, f"A resource can have at most {_MOST_TAGS} tags.")
    return result


def add(call: Call, opener: Opener, name: str, tags: TagList, error_code: str, *, prefix: str = "") -> None:
    wanted = from_list(tags, prefix)
    resource = opener(call, name, of_request(wanted))
    resource.tags = merged(resource.tags, wanted, error_code)
    call.state.put(resource)


def remove(call: Call, opener: Opener, name: str, keys: list[str]) -> None:
    resource = opener(call, name, {"aws:TagKeys": keys})
    resource.tags = {key: value for key, value in resource.tags.items() if key not in keys}
    call.state.put(resource)


def of_request(tags: Mapping[str, str]) -> Conditions:
    return {"aws:TagKeys": list(tags), **{f"aws:RequestTag/{key}": value for key, value in tags.items()}}


def of_resource(tags: Mapping[str, str]) -> Conditions:
    return {f"aws:ResourceTag/{key}": value for key, value in tags.items()}
