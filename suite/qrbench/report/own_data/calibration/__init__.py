"""The page and the files of `qrbench calibrate`."""
