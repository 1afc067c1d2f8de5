"""The SDRE controller and its parts. A measurement passes through them in this order:

    reference/    the target y*, and the input u* that holds it
    estimation/   the state estimate
    regulator     u* − K(y)(y − y*), with `gain` and `integral`
    actuation/    the input that is applied

A control feature is a file in one of those folders, and a field of `Design`. `Feedback` builds the
part and calls it, so `Controller` and `simulate` both get it. What the part must remember belongs
in the controller state, or in the `Sample` that `Sampler` carries. If the part moves the poles of
the loop, it also needs a term in `linearisation/loop.py`.
"""

from solvers.support.aliases import moved_members

__getattr__ = moved_members(__name__)
