"""Python imports this at start-up in every process that a test spawns, so those stay on loopback too."""

import sys
from importlib import import_module
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[2]))
import_module("support.offline").guard()
del sys.path[0]
