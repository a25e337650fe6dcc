"""Control functions in the propensity score, for ``selection`` and ``switching`` models.

A row is selected, or treated, when its propensity score p exceeds its resistance u, which is uniform. The mean of
an outcome's error given u is a smooth ``k(u)``. So selected rows have the mean of k over (0, p), and untreated ones
its mean over (p, 1) (Das, Newey and Vella, 2003; Heckman and Vytlacil, 2007; Brinch, Mogstad and Wiswall, 2017).
"""
