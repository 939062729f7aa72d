"""The numeric form of a Pyomo model, shared by the reference and the decomposers."""
