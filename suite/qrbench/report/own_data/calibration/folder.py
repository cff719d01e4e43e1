"""The files that `qrbench calibrate` writes beside its runs."""

import json
from pathlib import Path

from qrbench.errors import InputError
from qrbench.own_data.calibration.outcome import Calibrated
from qrbench.report.own_data.calibration.page import calibration_page, statistics_table
from qrbench.report.own_data.page_files import as_csv, write_page


def write_folder(result: Calibrated, folder: Path) -> Path:
    if (match := result._match) is None:
        raise InputError("There is nothing to save while runs are waiting.", code="waiting")
    texts = {"calibration.json": json.dumps(result.to_dict()) + "\n"}
    texts["statistics.csv"] = as_csv(statistics_table(match))
    return write_page(calibration_page(result, match), folder, texts)
