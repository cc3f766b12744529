"""Models with events, and what is known of them in closed form."""

from math import exp


def request(equations, events, parameters=None, model=None, **fields):
    written = {"equations": equations} if equations else {}
    return {"model": written | {"events": events, "parameters": parameters or {}} | (model or {})} | fields


def at_origin(equations, events, parameters=None, model=None, **fields):
    states = equations or {x: None for event in events.values() for x in event["set"]}
    fields = {"equilibrium": {"near": dict.fromkeys(states, 0)}} | fields
    return request(equations, events, parameters, {"domain": "real"} | (model or {}), **fields)


def normal(mean=0, std=1):
    return {"kind": "normal", "mean": mean, "std": std}


def campaigns(event=None, **fields):
    """An SIR model in which a share p of the susceptible is vaccinated every T."""
    equations = {"S": "mu - beta*S*I - mu*S", "I": "beta*S*I - (g + mu)*I"}
    events = {"campaign": {"every": "T", "set": {"S": "(1 - p)*S"}} | (event or {})}
    parameters = {"beta": 6, "g": 1.5, "mu": 0.2, "p": 0.6, "T": 1.5}
    return request(equations, events, parameters, {"infected": ["I"]}, **fields)


def after_campaign(p=0.6, T=1.5, mu=0.2):
    kept = exp(-mu * T)
    return (1 - p) * (1 - kept) / (1 - (1 - p) * kept)


def campaign_r0(p=0.6, T=1.5, mu=0.2):
    mean = 1 - (1 - after_campaign(p, T, mu)) * (1 - exp(-mu * T)) / (mu * T)
    return 6 * mean / (1.5 + mu)
