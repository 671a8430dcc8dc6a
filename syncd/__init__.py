"""Keeps folders in step between peers, sending only what changed.

The public Python surface is `syncd.strings` and `syncd.storage`; every other module may change.
"""

__version__ = "0.1.0"
