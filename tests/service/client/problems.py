"""dx = −x dt + σx dw, which is mean-square stable when σ² < 2 and has the Lyapunov exponent −1 − σ²/2."""


def decay(sigma=1.0, rate=1):
    return {"model": {"equations": {"x": f"-({rate})*x"}, "domain": "real"}, "noise": {"sigma": {"x": sigma}}}


SWEEP = decay() | {"axes": [{"target": "noise.sigma.x", "values": [0.5, 1, 2]}]}
SIMULATION = decay() | {"initial": {"x": 1}, "t_end": 1, "dt": 0.01, "paths": 20, "seed": 1}
ENDLESS = SIMULATION | {"t_end": 100, "paths": 10**7}
EXPONENT = {"t_end": 100, "dt": 0.01, "paths": 32, "seed": 1}

SBML = """<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
  <model id="decay">
    <listOfParameters><parameter id="x" value="1" constant="false"/></listOfParameters>
    <listOfRules>
      <rateRule variable="x">
        <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><minus/><cn>3</cn><ci>x</ci></apply></math>
      </rateRule>
    </listOfRules>
  </model>
</sbml>
"""
