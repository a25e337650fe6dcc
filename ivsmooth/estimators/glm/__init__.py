"""Penalised generalised linear models, and the joint covariance of several that are fitted in turn.

An estimator in steps is written with three calls. `term_bases.equation_terms` turns an equation into columns, to
which the estimator may add its own, such as a control function. `irls.fit_glm` fits them to one of the `responses`.
`stacking.stack_scores` takes the steps, each with the way it depends on earlier ones, and returns their covariance
under any `Vcov`. `log_linear` adds what a Poisson or a Cox regression needs for its predictions.
"""
