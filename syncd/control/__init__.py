"""How people reach a node.

A command is one of `messages`' requests. `operations` carries it out on a node: the command's own, or a
daemon's, which `client` reaches through `server` on the socket in the state directory. That socket's
protocol is private, and both its ends are of one version. `dashboard` and `metrics` serve browsers and
scrapers, and `notify` speaks to systemd.
"""
