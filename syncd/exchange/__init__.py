"""One exchange: a sender offers its folder, and a receiver takes what it lacks.

Both are `Party` generators, so the same code runs over HTTP, between a folder and its mirror, and in the
simulation. docs/protocol.md specifies the messages.

    sender                                receiver
    Offer                          ─▶
                                   ◀─     Cells, WantLog or WantAll       which records differ?
    MoreCells or Records           ─▶     (none of it for a small change)
                                   ◀─     Fetch, then syncd.delta         which bytes differ?
    syncd.delta, then Fetched      ─▶     (once for each batch)
                                   ◀─     Done
"""
