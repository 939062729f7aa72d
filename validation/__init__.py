"""Check distributed answers against Ipopt's, and show them."""

import lazy_loader

# The public names are listed in __init__.pyi. They load on first use, so that MPI workers and
# `mesmodel --help` need not import Pyomo.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
