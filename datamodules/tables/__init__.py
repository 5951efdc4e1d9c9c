"""The one reader of tables: CSV and its relatives, loggers' and recorders' files, and .xlsx."""

from _somatozoo.names import normalise_name
from datamodules.tables.reading import read_table
from datamodules.tables.table import Table
from datamodules.tables.words import read_words

__all__ = ["Table", "normalise_name", "read_table", "read_words"]
