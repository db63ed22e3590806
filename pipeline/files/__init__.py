"""Reading tick files as they come, and writing results safely."""

from pipeline.files.options import ReadOptions
from pipeline.files.reader import TickReader, read_ticks
from pipeline.files.target import atomic_file
from pipeline.files.writer import write_table

__all__ = ["ReadOptions", "TickReader", "atomic_file", "read_ticks", "write_table"]
