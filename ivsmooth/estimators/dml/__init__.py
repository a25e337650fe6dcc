"""Double machine learning (Chernozhukov and others, 2018): a straight effect beside flexible controls.

`roles` sorts a model's terms. `learners` predicts each response from the controls on other `folds`, by the `additive`
model or by the caller's learner. `late` and `partially_linear` turn those predictions into an effect with its influence
function, and `fit` adds the rest of the outcome's equation.
"""
