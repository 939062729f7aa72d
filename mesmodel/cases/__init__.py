"""Cases as files: folders of CSV tables, workbooks, MATPOWER files and the shipped examples."""

from mesmodel.cases.examples import list_examples
from mesmodel.cases.read import copy_example, read_case

__all__ = ["copy_example", "list_examples", "read_case"]
