"""Tables: CSV and its relatives, loggers' and recorders' files, and .xlsx.

A table is `.xlsx`, JSON lines, or text (gzipped or not) with commas, semicolons, tabs or spaces.
Text may have decimal commas, title rows and any line ends, in UTF-8, UTF-16 or a Western code page.
Case and punctuation in column names do not matter. Thousands separators are read where other cells
show the decimal mark. A single column like `12,5` needs a header.

The layouts of LabVIEW, catman, ENLIGHT, ILLumiSense, Tekscan, ROS 1 and 2, and serial monitors and
plotters are known. They were tested on imitations.
"""

from _somatozoo.names import normalise_name
from datamodules.tables.reading import read_table
from datamodules.tables.table import Table
from datamodules.tables.words import read_words

__all__ = ["Table", "normalise_name", "read_table", "read_words"]
