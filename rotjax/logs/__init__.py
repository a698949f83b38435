"""Sensor files to NumPy arrays. Importing this package loads none of the `cli` extra."""

from rotjax.logs.errors import LogError
from rotjax.logs.reader import read_log
from rotjax.logs.result import SensorLog

__all__ = ["LogError", "SensorLog", "read_log"]
