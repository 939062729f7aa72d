"""Cases as files: folders of CSV tables, workbooks, MATPOWER files and the shipped examples."""

from mesmodel.cases.read import read_case

__all__ = ["read_case"]
