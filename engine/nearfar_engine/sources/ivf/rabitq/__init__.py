"""The scan of a cell for a `recall` below 1, with a guarantee that holds for every query.

After Gao and Long, "RaBitQ: Quantizing High-Dimensional Vectors with a Theoretical Error Bound for
Approximate Nearest Neighbor Search".

Let r be a row's residual from its cell's centre, after a random rotation in D dimensions, and let
y be a code made from r, such as its signs. With f = |r|² / ⟨y, r⟩, the error e = f·y − r is
orthogonal to r, and the rotation makes its direction uniform among those that are. So for any
query q, f·⟨y, q⟩ estimates ⟨r, q⟩ without bias, and its error ⟨e, q⟩ is close to normal, with a
standard deviation of at most |e|·|q| / √(D − 1). Each row also stores its error along the centre,
so only the part of q orthogonal to the centre counts.

A row is dropped when its estimate, improved by z standard deviations, still fails the threshold.
The threshold comes from true distances, so a true hit would pass it. A true hit is therefore lost
only if one of its own estimates errs by more than z deviations, and `margins_for` chooses z to make
that less likely than 1 − recall. Nothing here depends on the data, the query, k or the mask.
The probability is over the rotation, which is drawn at build time: a query repeats its misses.
"""
