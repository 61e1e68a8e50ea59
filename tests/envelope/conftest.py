from support.live import live  # noqa: F401
