"""The spec's example bodies, by title. Each succeeds as it stands."""

from typing import Any

_SAIRP = {
    "model": "sairp",
    "parameters": {
        "Lambda": 15,
        "mu": 1,
        "theta": 1,
        "psi": 0.08,
        "nu": 0.18,
        "delta": 0.33,
        "omega": 0.0013,
        "p": 0.4,
        "u": 0.3,
        "beta": 2,
    },
    "equilibrium": "endemic",
    "noise": {"sigma": {"S": 1.0, "A": 0.5}},
}
_DELAYED = {
    "model": {
        "equations": {"S": "b - infection - mu*S", "I": "infection - (mu + lambda)*I"},
        "definitions": {"infection": "beta*S*I(t - h)"},
        "parameters": {"b": 20, "beta": 0.2, "mu": 0.4, "lambda": 1, "h": 0.1},
        "infected": ["I"],
    },
    "equilibrium": "endemic",
    "noise": {"sigma": {"S": 0.3, "I": 0.3}},
}

_CLOSED = {
    "reactions": {
        "infection": {"rate": "beta*S*I/N", "change": {"S": -1, "I": 1}},
        "recovery": {"rate": "gamma*I", "change": {"I": -1, "R": 1}},
        "waning": {"rate": "xi*R", "change": {"R": -1, "S": 1}},
    },
    "parameters": {"beta": 0.4, "gamma": 0.1, "xi": 0.02, "N": 10000},
    "infected": ["I"],
    "initial": {"S": 9990, "I": 10, "R": 0},
}
_DECAY = {"equations": {"x": "-a*x"}, "parameters": {"a": 1}, "domain": "real"}

PROBLEMS: dict[str, Any] = {
    "A catalogue model": _SAIRP,
    "Your own model, with a delay": _DELAYED,
    "A closed population, where its start leads": {
        "model": _CLOSED,
        "equilibrium": "initial",
        "reduce": True,
        "noise": {"sigma": {"I": 0.05}},
    },
    "Does an outbreak start under a noisy contact rate?": {
        "model": _CLOSED,
        "parameters": {"beta": 0.08},
        "invaders": "infected",
        "noise": {"parameters": {"beta": {"kind": "white", "sigma": 0.1}}, "calculus": "stratonovich"},
    },
    "Jumps of random size": {
        "model": _DECAY,
        "noise": {"jumps": {"x": {"rate": 2, "size": {"kind": "normal", "mean": -0.2, "std": 0.5}}}},
    },
    "One phase of a model that changes": {
        "model": _DECAY | {"equations": {"x": "piecewise(-a, t >= 30, a)*x"}},
        "at_time": 40,
    },
}
_CHANGING = {
    "Seasons": {
        "model": _DECAY | {"equations": {"x": "-a*(1 + 2*cos(2*pi*t))*x"}, "period": 1},
        "noise": {"proportional": {"x": 0.5}},
    },
    "Regimes": {
        "model": _DECAY,
        "regimes": {"calm": {"to": {"storm": 0.5}}, "storm": {"parameters": {"a": -0.3}, "to": {"calm": 2}}},
    },
}
CERTIFICATES = {
    "P = 1 for x' = -x with noise": {
        "model": {"equations": {"x": "-x"}, "domain": "real"},
        "noise": {"sigma": {"x": 1}},
        "criterion": "lyapunov",
        "certificate": {"P": [[1]]},
    }
}
SWEEPS = {
    "A plane of two noise levels": _SAIRP
    | {
        "axes": [
            {"target": "noise.sigma.S", "start": 0, "stop": 2, "points": 21},
            {"target": "noise.sigma.A", "start": 0, "stop": 2, "points": 21},
        ]
    },
    "An uncertain contact rate": _SAIRP
    | {
        "axes": [
            {
                "sample": {"parameters.beta": {"kind": "lognormal", "median": 2, "sigma": 0.2}},
                "points": 256,
                "seed": 1,
            }
        ],
        "quantities": ["r0", "state.I"],
    },
    "A table of parameter sets": _SAIRP
    | {"axes": [{"table": {"parameters.beta": [1.8, 2, 2.4], "parameters.p": [0.3, 0.4, 0.45]}}]},
}
MARGINS = {
    "Every parameter of a catalogue model": _SAIRP,
    "A lag and a noise level": _DELAYED | {"targets": ["parameters.h", "noise.sigma.I"]},
}
SIMULATIONS = {
    "A thousand paths": _SAIRP
    | {
        "noise": {"sigma": {"S": 0.5, "A": 0.25}},
        "initial": {"S": 9, "A": 4, "I": 0.5, "R": 0.2, "P": 0.3},
        "t_end": 20,
        "dt": 0.01,
        "paths": 1000,
        "seed": 1,
        "output_points": 21,
        "keep_paths": 3,
    },
    "When does an outbreak die out? With the steps chosen for you": {
        "model": _CLOSED,
        "noise": {"demographic": {"kind": "counts"}},
        "initial": {"S": 9998, "I": 2, "R": 0},
        "t_end": 20,
        "accuracy": 0.02,
        "paths": 500,
        "seed": 1,
        "output_points": 21,
        "keep_paths": 3,
        "passages": {"extinct": "I <= 0", "outbreak": "I > 100"},
    },
    "A delay with a past of its own": _DELAYED
    | {
        "initial": {"S": 7, "I": 12},
        "history": {"I": "12*exp(t)"},
        "t_end": 5,
        "paths": 200,
        "seed": 1,
        "output_points": 21,
        "keep_paths": 3,
    },
}
_LOGISTIC = {"equations": {"x": "r*x*(1 - x)"}, "parameters": {"r": 1}}
EXPONENTS = {
    "A catalogue model": _SAIRP | {"seed": 1},
    "Does a rare species die out?": {
        "model": _LOGISTIC,
        "invaders": ["x"],
        "noise": {"proportional": {"x": 2}},
        "seed": 1,
    },
    "Do the paths from a start forget it?": {
        "model": _LOGISTIC,
        "initial": {"x": 0.5},
        "noise": {"proportional": {"x": 0.5}},
        "seed": 1,
    },
}
FLUCTUATIONS = {
    "Demographic noise in a closed population": {
        "model": _CLOSED,
        "equilibrium": "endemic",
        "reduce": True,
        "noise": {"demographic": {"size": 1}},
    },
    "Noise in proportion, and a contact rate that wanders": _DELAYED
    | {
        "noise": {
            "proportional": {"S": 0.05},
            "parameters": {"beta": {"kind": "log_ou", "sigma": 0.05, "reversion": 1}},
        },
        "frequencies": [0, 0.5, 1, 2],
    },
}
OUTBREAKS = {"Three cases in a closed population": {"model": _CLOSED, "introduced": {"I": 3}}}
PASSAGES = {
    "How long does an infection last among 100?": {
        "model": _CLOSED,
        "parameters": {"N": 100},
        "initial": {"S": 95, "I": 5, "R": 0},
        "times": [100, 1000],
    }
}
BY_QUESTION: dict[str, dict[str, Any]] = {
    "outbreak": OUTBREAKS,
    "passage": PASSAGES,
    "fluctuations": FLUCTUATIONS,
    "stability": PROBLEMS | _CHANGING,
    "certificate": CERTIFICATES,
    "margins": MARGINS,
    "sweep": SWEEPS,
    "simulation": SIMULATIONS,
    "exponent": EXPONENTS,
}
"""A question that is not listed shows `PROBLEMS`."""

SBML = """<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
  <model id="decay">
    <listOfParameters>
      <parameter id="x" value="1" constant="false"/>
      <parameter id="k" value="0.5" constant="true"/>
    </listOfParameters>
    <listOfRules>
      <rateRule variable="x">
        <math xmlns="http://www.w3.org/1998/Math/MathML">
          <apply><times/><cn>-1</cn><ci>k</ci><ci>x</ci></apply>
        </math>
      </rateRule>
    </listOfRules>
  </model>
</sbml>
"""
