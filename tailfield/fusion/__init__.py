"""Combining stations with gridded proxies (Paciorek 2012, JRSS C 61, 429-451)."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
