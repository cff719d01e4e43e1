"""An intercomparison of estimators of the error covariances Q and R in data assimilation.

The public interface is the names in __init__.pyi and those of `qrbench.toolkit`. All else may change.
"""

import lazy_loader

# Imported on first use, so that the command line starts without NumPy, numba and pandas.
_lazy, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name == "__version__":
        from importlib.metadata import version

        return version("qrbench")
    return _lazy(name)
