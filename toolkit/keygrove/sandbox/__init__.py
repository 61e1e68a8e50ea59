"""A local stand-in for AWS. Not for real secrets."""

from keygrove.sandbox.faults import Interrupted
from keygrove.sandbox.local import Sandbox

__all__ = ["Interrupted", "Sandbox"]
