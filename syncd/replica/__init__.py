"""One folder on one storage.

Outwards: `survey` finds the paths that may have changed, `examine` reads them, and `scanner` writes what
they hold to the `index`. Inwards: a peer's records wait in the `inbox`, `intake` takes them in batches,
`planner` decides what each needs, `staging` gathers content out of sight, and `applier` gives it its name.

Everything here blocks, and may be called from several threads. `Replica.lock` is held from the first change
to the storage until the index says the same, so a scan never takes half-applied work for a user's edit.
"""
