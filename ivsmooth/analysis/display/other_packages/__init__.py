"""What a table shows of a fit by statsmodels, linearmodels or pyfixest. None of them is imported for that.

A cell stays empty unless the fit states its value, for the same rows and the same kind of standard errors as the
estimates above it.
"""
