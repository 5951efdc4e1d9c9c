"""ONNX and NIR. Each module imports its format's library, which is an extra."""

from _somatozoo.extras import require_extra

__all__ = ["require_extra"]
