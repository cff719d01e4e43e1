"""Files of observation minus background and minus analysis, each read into batches of one table."""

from qrbench.files.departures.batch import COLUMNS, Batch
from qrbench.files.departures.ioda import GROSS_ERRORS
from qrbench.files.departures.sources import find_series, find_sources, read_departures

__all__ = ["COLUMNS", "GROSS_ERRORS", "Batch", "find_series", "find_sources", "read_departures"]
