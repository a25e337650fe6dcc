"""Limits on a formula, far above real use. Past one, it is refused before any work is done."""

MAX_LENGTH = 50_000  # characters
MAX_NESTING = 30  # open brackets
MAX_EXPRESSION_DEPTH = 100  # Python operations applied one to another within a term
MAX_EQUATIONS = 50
MAX_TERMS = 2_000  # in one equation, after expanding *, ** and .
MAX_EXPANSION = 200_000  # terms formed on the way there, in the whole formula
MAX_INTERACTION = 8  # variables in one term
MAX_COLUMNS = 5_000  # linear columns in one equation
MAX_CURVES = 100  # levels of a smooth's `by`
