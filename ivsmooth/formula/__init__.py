"""From a formula's text and a data frame to equations. Nothing else in the package imports formulaic.

Text goes through `scanner` (tokens), `parser` (terms) and `plan` (the system's structure). Data go through
`reader`, `columns` and `lags`. They meet in `factors`, from which `design`, `smooths` and `outcome` make the parts
of an `Equation`.
"""
