"""What the output's sensor will read: some samples ahead, in a free run, or after the record.

`verbs` reads the call and `sampling` turns it into a `DiscreteCall`, whatever its system and terms.
`horizon`, `free_run` and `future` then compute the readings, with the filter and the smoother.
`nonlinear` and `weighted` do the same for a nonlinear system and for `Weights`. `batches` runs
any of them on all the records.
"""

from eivjax.prediction.result import Prediction
from eivjax.prediction.verbs import forecast, predict

__all__ = ["Prediction", "forecast", "predict"]
