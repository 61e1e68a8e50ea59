"""Keys in CloudFormation templates, which include those that SAM and the CDK write."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Final

from keygrove.policy.inputs.found import Found, FoundPolicy, as_list, as_object
from keygrove.policy.jsontext import Pointer
from keygrove.policy.unknown import OWN_ACCOUNT, unknown

_KEY_TYPES: Final = ("AWS::KMS::Key", "AWS::KMS::ReplicaKey")
_SUBSTITUTION = re.compile(r"\$\{([^}]*)\}")
_DYNAMIC_REFERENCE = re.compile(r"\{\{resolve:[^}]*\}\}")
_NO_VALUE: Final = {"Ref": "AWS::NoValue"}


def read(value: Any, account: str | None) -> list[Found] | None:
    resources = as_object(value).get("Resources")
    if not isinstance(resources, dict):
        return None
    # The partition and its domain change no finding, so any real one can stand for them.
    names = {
        "AWS::AccountId": account or OWN_ACCOUNT,
        "AWS::Partition": "aws",
        "AWS::URLSuffix": "amazonaws.com",
    }
    found: list[Found] = []
    for name, resource in resources.items():
        if name.startswith("Fn::") and (name == "Fn::Transform" or "AWS::KMS::" in str(resource)):
            found.append(FoundPolicy(("Resources", name), unknown(f"what {name} expands to"), name))
        elif as_object(resource).get("Type") in _KEY_TYPES:
            properties = as_object(resource.get("Properties"))
            policy = properties if _is_function(properties) else properties.get("KeyPolicy")
            if policy not in (None, _NO_VALUE):
                document = _Resolver(names).resolve(policy)
                owner = OWN_ACCOUNT if OWN_ACCOUNT in str(document) else None
                pointer = ("Resources", name, "Properties", "KeyPolicy")
                found.append(FoundPolicy(pointer, document, name, owner, partial(_written_at, policy)))
    return found


def _written_at(value: Any, pointer: Pointer) -> Pointer:
    """Leaving `AWS::NoValue` out of a list moves the items after it."""
    if not pointer:
        return ()
    step = pointer[0]
    if isinstance(value, list) and isinstance(step, int):
        step = [index for index, item in enumerate(value) if item != _NO_VALUE][step]
        return step, *_written_at(value[step], pointer[1:])
    return step, *_written_at(as_object(value).get(str(step)), pointer[1:])


def _is_function(value: Mapping[str, Any]) -> bool:
    return any(key == "Ref" or key.startswith("Fn::") for key in value)


@dataclass(frozen=True)
class _Resolver:
    """Works out what the template alone decides. A parameter's default can be overridden, so is not used."""

    names: Mapping[str, Any]

    def resolve(self, value: Any) -> Any:
        if isinstance(value, str):
            return _DYNAMIC_REFERENCE.sub(unknown("a dynamic reference"), value)
        if isinstance(value, list):
            return [self.resolve(item) for item in value if item != _NO_VALUE]
        if not isinstance(value, dict):
            return value
        if not _is_function(value):
            return {key: self.resolve(item) for key, item in value.items() if item != _NO_VALUE}
        return self._call(*next(iter(value.items()))) if len(value) == 1 else unknown("a macro")

    def _call(self, function: str, argument: Any) -> Any:
        match function, argument:
            case "Ref", str(name):
                return self._named(name)
            case "Fn::Sub", str(text):
                return self._substitute(text)
            case "Fn::Sub", [str(text), dict(names)]:
                given = {name: self.resolve(item) for name, item in names.items()}
                return _Resolver({**self.names, **given})._substitute(text)
            case "Fn::Join", [str(separator), list(items)]:
                return separator.join(map(str, self.resolve(items)))
            case "Fn::ToJsonString", _:
                return self.resolve(argument)
        words = [argument] if isinstance(argument, str) else as_list(argument)
        about = words[:1] if function == "Fn::If" else words
        name = ".".join(word for word in about if isinstance(word, str))
        return unknown(f"{function.removeprefix('Fn::')} {name}".strip())

    def _named(self, name: str) -> str:
        return str(self.names.get(name, unknown(name)))

    def _substitute(self, text: str) -> str:
        """`${!name}` is how a template writes a policy variable."""
        return _SUBSTITUTION.sub(
            lambda found: (
                f"${{{found[1][1:]}}}" if found[1].startswith("!") else self._named(found[1].strip())
            ),
            self.resolve(text),
        )
