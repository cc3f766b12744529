"""Reaction models."""

COUNTS = {"demographic": {"kind": "counts"}}


def network(*reactions, **fields):
    """Return a model of one-way reactions, each a rate and a change."""
    written = {f"r{k}": {"rate": r, "change": c, "reversible": False} for k, (r, c) in enumerate(reactions)}
    return {"reactions": written} | fields


def births_and_deaths(birth="1.5", death="1", **fields):
    return network((f"{birth}*I", {"I": 1}), (f"{death}*I", {"I": -1}), infected=["I"], **fields)


def sis(people, r0=2, **fields):
    return network((f"{r0}*I*(1 - I/{people})", {"I": 1}), ("I", {"I": -1}), infected=["I"], **fields)
