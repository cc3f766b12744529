"""Linear models under each form of noise, and their exact moments. Nothing here imports the product.

With z = (x, 1), the drift is A(t)·z, and M = E[z·z′] in each regime k obeys

    dMₖ/dt = Aₖ·Mₖ + Mₖ·Aₖ′ + Σ G·Mₖ·G′ + Σ (c·Mₖ·e)·ν·ν′ + Σⱼ qⱼₖ·Mⱼ,

where G·z is a channel of unit variance, and a reaction at the rate c·z adds ν.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.integrate import odeint

from tests.differential.models import between, one_of

FORMS = (
    *("additive", "proportional", "stratonovich", "sigma", "jumps", "marked jumps"),
    *("white parameter", "ou parameter", "demographic", "counts", "regimes"),
)


@dataclass
class Linear:
    """A request, and the matrices of the formula above. `seasonal` is multiplied by cos(2π·t/`period`)."""

    request: dict
    states: list
    start: np.ndarray
    drifts: list
    seasonal: np.ndarray
    period: float
    channels: list = field(default_factory=list)
    reactions: list = field(default_factory=list)
    switching: np.ndarray = field(default_factory=lambda: np.zeros((1, 1)))
    hidden_variance: float = 0.0
    event_rate: float = np.inf

    def moments(self, times):
        """Return the means and the standard deviations, each (times, states)."""
        size, drifts = len(self.start), np.array(self.drifts)

        def slope(flat, t):
            M = flat.reshape(-1, size, size)
            change = (drifts + self.seasonal * np.cos(2 * np.pi * t / self.period)) @ M
            change = change + change.swapaxes(1, 2) + np.tensordot(self.switching.T, M, 1)
            for G in self.channels:
                change += G @ M @ G.T
            for rate, step in self.reactions:
                change += (M[:, :, -1] @ rate)[:, None, None] * np.outer(step, step)
            return change.ravel()

        first = np.zeros((len(drifts), size, size))
        first[0] = np.outer(self.start, self.start)
        first[0, -2, -2] += self.hidden_variance
        atol = 1e-13 * abs(first).max()
        M = odeint(slope, first.ravel(), times, rtol=1e-11, atol=atol, mxstep=10**5)
        M, n = M.reshape(len(times), -1, size, size).sum(axis=1), len(self.states)
        mean = M[:, :n, -1]
        return mean, np.sqrt(np.maximum(np.einsum("tii->ti", M)[:, :n] - mean**2, 0))


def draw(rng, form):
    """Return a two-compartment drug model or a spring, driven by `u` and losing at the rate `k`."""
    k, unit = between(rng, 0.02, 5), between(rng, 1, 1e4)
    is_counted = form in ("demographic", "counts")
    if is_counted:
        unit = round(between(rng, 2e3, 1e6) if form == "demographic" else between(rng, 5, 300))
    swing, period = one_of(rng, 0, between(rng, 0.1, 0.6)), between(rng, 2, 20) / k
    supply = "u*(1 + swing*cos(2*pi*t/period))" if swing else "u"
    p = {"k": k, "u": k * unit} | ({"swing": swing, "period": period} if swing else {})
    # The entries of z are the two states, a parameter's fluctuation and 1.
    x, y, hidden, one = np.eye(4)
    if is_counted or rng.random() < 0.6:
        p |= {"a": k * between(rng, 0.2, 30), "b": k * between(rng, 0.2, 30)}
        flows = [(supply, p["u"] * one, x), ("k*x", k * x, -x), ("a*x", p["a"] * x, y - x)]
        flows.append(("b*y", p["b"] * y, x - y))
        A = sum(np.outer(step, rate) for _, rate, step in flows)
        model = {"equations": {"x": f"{supply} - k*x - a*x + b*y", "y": "a*x - b*y"}}
        start = one + np.rint(unit * between(rng, 0.3, 5)) * x + np.rint(unit * between(rng, 0.3, 5)) * y
    else:
        p["w"] = w = k * between(rng, 1, 12)
        A = np.outer(x, p["u"] * one - k * x - w * y) + np.outer(y, w * x)
        model = {"equations": {"x": f"{supply} - k*x - w*y", "y": "w*x"}, "domain": "real"}
        start = one + unit * y
    request = {
        "model": model | {"parameters": p},
        "initial": {"x": start[0], "y": start[1]},
        "t_end": float(f"{between(rng, 1, 40) / k:.3g}"),
    }
    found = Linear(request, ["x", "y"], start, [A], swing * p["u"] * np.outer(x, one), period)
    sigma, own = float(np.sqrt(k) * between(rng, 0.03, 0.4)), np.outer(x, x)
    if form in ("sigma", "ou parameter") and swing:
        return draw(rng, form)
    match form:
        case "additive":
            request["noise"] = {"channels": [{"coefficients": {"x": "loud"}}]}
            p["loud"], request["model"]["domain"] = sigma * unit, "real"
            found.channels = [sigma * unit * np.outer(x, one)]
        case "proportional" | "stratonovich":
            request["noise"] = {"proportional": {"x": sigma, "y": sigma / 2}}
            found.channels = [sigma * own, sigma / 2 * np.outer(y, y)]
            if form == "stratonovich":
                request["noise"]["calculus"] = form
                A += sum(G @ G for G in found.channels) / 2
        case "sigma":
            request["noise"], request["model"]["domain"] = {"sigma": {"x": sigma}}, "real"
            found.channels = [sigma * np.outer(x, x - np.linalg.solve(A[:2, :2], -A[:2, 3])[0] * one)]
        case "jumps" | "marked jumps":
            rate, size = k * between(rng, 0.3, 30), -between(rng, 0.01, 0.1)
            marks = {"kind": "uniform", "low": 2 * size, "high": 0} if form == "marked jumps" else size
            channel = {"kind": "poisson", "rate": "often", "size": marks, "coefficients": {"x": "x"}}
            request["noise"], p["often"] = {"channels": [channel | {"compensated": form == "jumps"}]}, rate
            found.channels = [np.sqrt(rate * (1 if form == "jumps" else 4 / 3)) * size * own]
            found.event_rate = rate
            A += (form == "marked jumps") * rate * size * own
        case "white parameter":
            request["noise"] = {"parameters": {"k": {"kind": "white", "sigma": sigma}}}
            found.channels = [sigma * own]
        case "ou parameter":
            theta = k * between(rng, 0.3, 10)
            spread = p["u"] * between(rng, 0.02, 0.15)
            loud = float(spread * np.sqrt(2 * theta))
            request["noise"] = {"parameters": {"u": {"kind": "ou", "sigma": loud, "reversion": theta}}}
            A += np.outer(x - theta * hidden, hidden)
            found.channels, found.hidden_variance = [loud * np.outer(hidden, one)], spread**2
        case "demographic" | "counts":
            return _counted(found, form, flows) if not swing else draw(rng, form)
        case "regimes":
            there, back, harsher = k * between(rng, 0.1, 10), k * between(rng, 0.1, 10), between(rng, 1.3, 5)
            p["harsher"] = harsher
            harsh = {"parameters": {"k": "k*harsher"}, "to": {"mild": back}}
            request["regimes"] = {"mild": {"to": {"harsh": there}}, "harsh": harsh}
            found.drifts.append(A - (harsher - 1) * k * own)
            found.event_rate = there
            found.switching = np.array([[-there, there], [back, -back]])
    return found


def _counted(found, form, flows):
    found.reactions = [(rate, step) for _, rate, step in flows]
    events = [(text, {x: int(n) for x, n in zip("xy", step, strict=False) if n}) for text, _, step in flows]
    found.request["model"]["reactions"] = {
        f"r{k}": {"rate": text, "change": change} for k, (text, change) in enumerate(events)
    }
    if form == "demographic":
        found.request["noise"] = {"demographic": {"size": 1}}
    else:
        channels = [{"kind": "poisson", "rate": text, "coefficients": change} for text, change in events]
        found.request["noise"] = {"channels": channels}
        found.request["t_end"] = min(found.request["t_end"], 3 / found.request["model"]["parameters"]["k"])
    return found
