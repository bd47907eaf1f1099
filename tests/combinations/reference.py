"""The answers to linear Gaussian problems, from dense formulas in 80-digit decimals. It uses no torchda.

The states of all times are stacked into one vector, with one mean and one covariance. Every method is a choice
of which times an analysis revises, and of which covariance makes its gain.
"""

import decimal
from dataclasses import dataclass

import numpy as np

exact = np.vectorize(lambda value: decimal.Decimal(float(value)), otypes=[object])
NOWHERE = -1


@dataclass
class Problem:
    """x' = M x + noise and y = H x + error. Each covariance is given by rows F, as F'F."""

    mean: np.ndarray
    P: np.ndarray
    M: np.ndarray
    Q: np.ndarray
    H: np.ndarray  # (T, p, n)
    R: np.ndarray
    y: np.ndarray  # (T, p), with NaN at the gaps.
    B: np.ndarray
    additive: np.ndarray
    sites: np.ndarray  # Of the variables, or NOWHERE.
    obs_sites: np.ndarray  # (T, p)


@dataclass
class Definition:
    """What a method is meant to compute.

    Attributes:
        mean: Where the gain of the mean comes from. `kalman` is the belief's own covariance. The others blend it
            with B: `persistent` holds one increment over the window, `strong` and `weak` run the model, `envar` and
            `rerun` take the ensemble's trajectories, and `gain` and `sequential` blend two analyses.
        spread: `kalman`, `half` for half the gain, `static` for B's analysis, `members` if each member is analysed
            as the mean is, or `free` to ignore the observations.
        inflated: The times that inflation concerns: `new`, the whole `window`, or `noise` for the last time with
            what is added independent of the past.
        factors: On the anomalies, by the time of the analysis.
        widened: Whether the gain comes from the belief's covariance plus the problem's `additive` one.
        serial: Whether it takes the observations one at a time, which matters only if it is `widened`.
        relaxes_first: Whether RTPS and RTPP act on the window's first time, from which the model then runs.
        radius: None, `all`, or `site` if an observation reaches only its own site.
        incremental: Whether each increment enters the next forecast by an incremental update over two cycles.
    """

    window: int = 1
    shift: int = 1
    mean: str = "kalman"
    spread: str = "kalman"
    weight: float = 0.0
    passes: int = 1
    inflated: str = "new"
    factors: np.ndarray | None = None
    only_where_observed: bool = False
    additive: bool = False
    widened: bool = False
    serial: bool = False
    rtps: float = 0.0
    keep_perturbations: bool = False
    relaxes_first: bool = False
    radius: str | None = None
    incremental: bool = False


def solve(problem, definition):
    """The times of the analyses, and (mean, std) by time for the analyses and for the smoothed estimates."""
    with decimal.localcontext(prec=80):
        return _Run(problem, definition).results()


def _divide(A, S):
    """A S⁻¹ for a positive definite S, by elimination."""
    rows, size = np.hstack([S, A.T]), len(S)
    for k in range(size):
        pivot = rows[k] / rows[k, k]
        rows = rows - np.outer(rows[:, k], pivot)
        rows[k] = pivot
    return rows[:, size:].T


def _zeros(*shape):
    return np.full(shape, decimal.Decimal(0))


def _eye(size):
    return exact(np.eye(size))


def _std(C):
    return np.sqrt(np.abs(C.diagonal()))


def _gain(C, H, R):
    cross = C @ H.T
    return _divide(cross, H @ cross + R)


def _joseph(C, K, H, R):
    kept = C - K @ (H @ C)
    return kept - (kept @ H.T) @ K.T + K @ R @ K.T


class _Run:
    def __init__(self, problem, definition):
        self.problem, self.how, self.n = problem, definition, len(problem.mean)
        self.P, self.Q, self.R, self.B, self.A = (
            exact(F).T @ exact(F) for F in (problem.P, problem.Q, problem.R, problem.B, problem.additive)
        )
        self.M = exact(problem.M)

    def results(self):
        how, n, count = self.how, self.n, len(self.problem.y)
        analysis, smoothed = np.full((2, 2, count, n), np.nan)
        m, C, done, times = exact(self.problem.mean), self.P, 0, []
        increment = _zeros(n)
        for now in range(count):
            if now:
                m, C = self.extended(m, C, self.Q)
                if (
                    how.incremental
                ):  # The increment is averaged over three times, with the weights 1/4, 1/2 and 1/4.
                    moved = self.M @ increment
                    m[-n:], increment = m[-n:] + (increment - 2 * moved + self.M @ moved) / 4, _zeros(n)
            if now + 1 - done < how.shift and now + 1 < count:
                continue
            first = max(0, done - (how.window - how.shift))
            kept = slice(-(now + 1 - first) * n, None)
            background = m[-n:]
            m, C = self.analysed(m[kept], C[kept, kept], first, done, now)
            increment = m[-n:] - background
            smoothed[:, first : now + 1] = np.array([m, _std(C)], float).reshape(2, -1, n)
            analysis[:, now], done = smoothed[:, now], now + 1
            times.append(now)
        return times, analysis, smoothed

    def extended(self, m, C, Q):
        """With one more time."""
        cross = self.M @ C[-self.n :]
        corner = cross[:, -self.n :] @ self.M.T + Q
        return np.concatenate([m, self.M @ m[-self.n :]]), np.block([[C, cross.T], [cross, corner]])

    def carried(self, m, C, length, noise=False):
        """From one time to `length` of them."""
        for _ in range(length - 1):
            m, C = self.extended(m, C, self.Q if noise else 0 * self.Q)
        return m, C

    def observations(self, first, done, now):
        """H, R, y and the sites of what is observed from `done` to `now`, for the states from `first` on."""
        problem, n = self.problem, self.n
        time, row = np.nonzero(~np.isnan(problem.y[done : now + 1]))
        time = time + done
        H = _zeros(len(row), (now + 1 - first) * n)
        for k, (t, i) in enumerate(zip(time, row, strict=True)):
            H[k, (t - first) * n : (t + 1 - first) * n] = exact(problem.H[t, i])
        R = self.R[np.ix_(row, row)] * exact(time[:, None] == time)
        return H, R, exact(problem.y[time, row]), problem.obs_sites[time, row]

    def analysed(self, m, C, first, done, now):
        how, n, length = self.how, self.n, now + 1 - first
        H, R, y, sites = self.observations(first, done, now)
        if how.spread == "free" or (not len(y) and (how.mean == "kalman" or how.spread == "members")):
            return m, C
        if len(y):
            C = self.inflated(C, 0 if how.inflated == "window" else done - first, now, sites)
        filtered, after = self.filtered(m, C, H, R, y, sites) if how.spread != "static" else (m, C)
        if how.mean != "kalman":
            background, blend = self.blended(filtered if how.mean == "sequential" else m, C, length)
            K = _gain(blend, H, R)
            mean = background + K @ (y - H @ background)
            w = exact(how.weight).item()
            if how.mean == "rerun":
                static = (1 - w) * np.tile(self.B, length) @ H.T
                static = _divide(static, H @ blend @ H.T + R) @ (y - H @ background)
                mean = mean - np.tile(static, length) + self.carried(static, self.B, length)[0]
                mean = mean if self.problem.Q.any() else self.carried(mean[:n], self.B, length)[0]
            filtered = w * filtered + (1 - w) * mean if how.mean in ("gain", "sequential") else mean
            if how.spread == "static":
                after = _joseph(blend, K, H, R)
            if how.spread == "members":
                after = _joseph(self.carried(m[:n], C[:n, :n], length)[1], K, H, R)
        return filtered, self.relaxed(after, C) if len(y) else after

    def inflated(self, C, start, now, sites):
        how, n, C = self.how, self.n, C.copy()
        concerned, length = slice(start * n, None), len(C) // n - start
        if how.factors is not None:
            own = self.problem.sites
            reached = np.isin(own, sites) | (own == NOWHERE) | (NOWHERE in sites)
            factor = np.where(reached | (not how.only_where_observed), how.factors[now], 1)
            scale = exact(np.concatenate([np.ones(start * n), np.tile(factor, length)]))
            scaled = C * np.outer(scale, scale)
            if how.inflated == "noise":
                C[concerned, concerned] = scaled[concerned, concerned]
            else:
                C = scaled
        if how.additive:
            C[concerned, concerned] += self.carried(_zeros(n), self.A, length)[1]
        return C

    def filtered(self, m, C, H, R, y, sites):
        own = np.tile(self.problem.sites, len(C) // self.n)
        if self.how.radius != "site" or NOWHERE not in own:
            return self.updated(m, C, H, R, y, sites)
        # Parameters link the sites. Each sees only its own observations, and only the variances are known.
        mean, variances = m.copy(), C.diagonal().copy()
        for site in set(sites) - {NOWHERE}:
            near, here = sites == site, own == site
            new, after = self.updated(m, C, H[near], R[np.ix_(near, near)], y[near], sites[near])
            mean[here], variances[here] = new[here], after.diagonal()[here]
        return mean, _eye(len(m)) * variances

    def updated(self, m, C, H, R, y, sites):
        how, order = self.how, np.arange(len(y))
        groups = [order[sites != NOWHERE], order[sites == NOWHERE]] if how.radius else [order]
        one_by_one = how.widened and how.serial
        stages, extra = [], self.A if how.widened else 0 * C
        a = order[:0]
        for group in np.concatenate(groups)[:, None] if one_by_one else filter(len, groups):
            # Later observations come less what the earlier ones, `a`, tell of their errors.
            L = _divide(R[np.ix_(group, a)], R[np.ix_(a, a)])
            errors = R[np.ix_(group, group)] - L @ R[np.ix_(a, group)]
            stages.append((H[group] - L @ H[a], errors * how.passes, y[group] - L @ y[a]))
            a = np.append(a, group)
        for H, R, y in stages * how.passes:
            cross = (C + extra) @ H.T
            S = H @ cross
            K = _divide(cross, S + R)
            m = m + K @ (y - H @ m)
            if one_by_one:
                K = K / (1 + np.sqrt(R / (S + R)))
            elif how.spread == "half":
                K = K / 2
            C = _joseph(C, K, H, 0 * R if one_by_one or how.spread == "half" else R)
            extra = _joseph(extra, K, H, 0 * R) if how.widened else extra
        return m, C

    def blended(self, m, C, length):
        """The background and the covariance of a variational analysis."""
        how, n = self.how, self.n
        w = exact(0 if how.mean in ("gain", "sequential") else how.weight).item()
        if how.mean in ("envar", "rerun"):
            return m, (1 - w) * np.tile(self.B, (length, length)) + w * C
        if how.mean == "persistent":
            middle = slice(length // 2 * n, (length // 2 + 1) * n)
            return m, np.tile((1 - w) * self.B + w * C[middle, middle], (length, length))
        return self.carried(m[:n], (1 - w) * self.B + w * C[:n, :n], length, noise=how.mean == "weak")

    def relaxed(self, after, before):
        how, n, after = self.how, self.n, after.copy()
        time = slice(n) if how.relaxes_first else slice(-n, None)
        if how.keep_perturbations:  # Its covariance with other times would depend on the square root.
            kept = slice(None) if how.relaxes_first else time
            after[kept, kept] = before[kept, kept]
        if how.rtps:
            change, new, old = _zeros(*after.shape), _std(after)[time], _std(before)[time]
            change[time, time] = _eye(n) * exact(how.rtps).item() * (old - new) / np.where(new == 0, 1, new)
            for start in range(n, len(after) if how.relaxes_first else 0, n):
                change[start : start + n] = self.M @ change[start - n : start]
            change += _eye(len(after))
            after = change @ after @ change.T
        return after
