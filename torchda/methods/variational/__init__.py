"""Variational methods: one cost, with different parts plugged in.

Start with `solve_textbook_4dvar` in `var.py`, which is strong-constraint 4D-Var in one function. It is the
reference for the general path, which a run takes by default:

1. `WindowMethod` (`methods/window.py`) collects a `Window`, and calls `Variational.solve_window` (`base.py`).
2. `minimise` builds a `Cost` (`cost.py`) from a `Transform` (control to increment), a `Propagator` (increment to
   trajectory) and the terms (`terms.py`), and hands it to the minimiser.
3. `Cost.states` turns the control at the minimum into the analysed trajectory, and `uncertainty.py` estimates its
   standard deviation if `samples` asks for that.
"""
