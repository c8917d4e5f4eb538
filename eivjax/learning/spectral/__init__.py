"""Whittle's likelihood of a noise: an approximation in the frequency domain, quick in NumPy.

For a known system the equation error `E = Y - G U` is stationary noise, plus the responses to the
unknown initial values and to the missing values, which are fitted by least squares. Its Fourier
coefficients are then independent (Whittle, The analysis of multiple stationary time series, 1953).
An input whose true value has a prior is a further row beside `E`.

This likelihood ranks candidate terms, and gives the exact search its start. `transform` takes the
records to the frequency domain, `spectra` gives the spectrum of a noise, `residual` fits the
unknowns, and `search` maximises the likelihood over the noise.

Shapes: `F` frequencies, `p` rows (the outputs, then the inputs with a prior), and `R` records.
"""
