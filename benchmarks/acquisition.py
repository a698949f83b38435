"""How often `acquire` finds a tumbling satellite's attitude, and whether the filter then is honest.

python benchmarks/acquisition.py
"""
