"""One device: its folders, its peers, and when each exchange runs. Everything here is on the event loop.

A saved file passes through `hints` to its `keeper`, which scans it. Its `folder` then sees that there is
news, and tells each `peer` and `mirror`, whose `lane` runs an exchange.
"""
