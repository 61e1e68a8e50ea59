"""Multi-tenant key management on AWS."""

from keygrove.errors import KeygroveError

__version__ = "1.0.0"
__all__ = ["KeygroveError"]
