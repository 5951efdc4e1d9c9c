"""The few helpers that `zoo` and `datamodules` both need. Not a public interface."""
