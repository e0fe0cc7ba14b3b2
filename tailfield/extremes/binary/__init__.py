"""Occupancy maps for rare species: the max-stable GEV link, and its probit and logit rivals."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
