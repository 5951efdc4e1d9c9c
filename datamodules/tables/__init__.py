"""The one reader of tables: CSV and its relatives, loggers' files, and .xlsx."""

from datamodules.tables.names import normalise_name
from datamodules.tables.table import Table, read_table
from datamodules.tables.words import read_words

__all__ = ["Table", "normalise_name", "read_table", "read_words"]
