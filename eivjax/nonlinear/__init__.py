"""Nonlinear systems and wrapped outputs, as a layer on the linear estimators.

This package has no recursion of its own. It linearises a system, and hands the result to the linear
estimators: one sample at a time for the extended filter, and the whole record for each Gauss-Newton
step of the smoother.

Start reading in `linearisation`, `extended` and `smoother`. `calls` and `functions` check the
arguments, `filtering` and `estimation` run all the records, and `faults` explains a failure.
"""
