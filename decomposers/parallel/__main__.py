"""Starts a launched rank, given the launcher's socket and any module to import first."""

import sys
from importlib import import_module

if __name__ == "__main__":
    for module in sys.argv[2:]:  # one that needs Pyomo, which must come before SciPy
        import_module("mesmodel.support.imports").quicken_imports()
        import_module(module)
    import_module("decomposers.parallel.worker").main(sys.argv[1])
