"""The names that a file gives its channels."""

from typing import Any

from _somatozoo.channels import Order, distinct_names, order_by_name, order_for_model
from datamodules.values import texts

__all__ = ["Order", "channel_names", "order_by_name", "order_for_model"]


def channel_names(values: Any, channels: int) -> list[str] | None:
    """Return an array's items as normalised names, if they tell every channel from the others."""
    return None if values is None else distinct_names(texts(values), channels)
