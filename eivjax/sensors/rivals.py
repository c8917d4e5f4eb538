"""The robust filter's entry points for `live`, which are defined in `robust_filter`."""

from eivjax.sensors.robust_filter import robust_start, robust_step

__all__ = ["robust_start", "robust_step"]
