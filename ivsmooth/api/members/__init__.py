"""The members that all results have, in one class for each subject. `Results` inherits them all."""
