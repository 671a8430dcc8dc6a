"""Real replicas on simulated disks, in one thread, with every choice drawn from one seed.

`world` decides what happens next. A `machine` is a daemon that can die, a `person` edits its folder, and the
`network` carries exchanges. The `witness` knows what must not be lost, and `verdict` judges the end.

    python -m tests.simulation 17          # replay a seed, with its trace
    python -m tests.simulation 0 19999     # sweep
"""
