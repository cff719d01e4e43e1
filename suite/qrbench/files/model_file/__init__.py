"""Model files: from TOML to a `ModelSource`, and with what the data know of each row, to a `ModelSpec`."""

from qrbench.files.model_file.model import ModelSource, ModelSpec
from qrbench.files.model_file.names import Known

__all__ = ["Known", "ModelSource", "ModelSpec"]
