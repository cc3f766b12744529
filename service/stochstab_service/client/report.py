"""Answers in words and tables, for a terminal."""

from collections.abc import Callable, Iterator

from rich.console import Group, RenderableType

from stochstab_service.client import show
from stochstab_service.client.api import Json
from stochstab_service.client.terminal import plain

type Parts = Iterator[RenderableType]

_SENSES = {
    "equilibrium": "Almost surely",
    "invaders": "Against invasion",
    "attractor": "Along the paths",
}


def report(kind: str, result: Json) -> Parts:
    """Return the parts of a readable answer."""
    return _REPORTS.get(kind, _in_brief)(result)


def _in_brief(result: Json) -> Parts:
    """Yield the plain values of an answer that has no report of its own."""
    yield show.facts(*((name, value) for name, value in result.items() if not isinstance(value, dict | list)))


def _stability(result: Json) -> Parts:
    yield Group(show.verdict("Mean square", result["mean_square"]), plain(result["summary"]))
    drift = "stable" if result["drift"]["stable"] else "not stable"
    if result["drift"]["rightmost_root"]:
        drift += f", rightmost root {show.root(result['drift']['rightmost_root'])}"
    yield show.facts(
        ("Equilibrium", show.label(result["equilibrium"])),
        ("R0", result["r0"]),
        ("Without noise", drift),
        ("Noise gain", show.gain(result["noise_gain"])),
    )
    point = result["equilibrium"]["state"]
    rows = [(name, point[name], result["critical_sigma"].get(name)) for name in result["states"]]
    yield show.table(["State", "Equilibrium", "Critical σ"], show.summarised(rows))
    if result["criteria"]:
        outcomes = [
            (name, show.status(outcome["status"]), show.remark(outcome))
            for name, outcome in result["criteria"].items()
        ]
        yield show.table(["Criterion", "Status", ""], outcomes, justify_right=False)


def _equilibria(result: Json) -> Parts:
    found = result["equilibria"]
    count = "1 equilibrium" if len(found) == 1 else f"{len(found) or 'No'} equilibria"
    extent = "; the list is complete." if result["complete"] else " found; there may be others."
    yield Group(plain(count + extent, "bold"), show.facts(("R0", result["r0"])))
    drift = {True: "stable without noise", False: "not stable without noise", None: "no derivative here"}
    for point in found:
        notes = [
            show.label(point),
            drift[point["drift_stable"]],
            not point["isolated"] and "one of a continuum",
        ]
        heading = ", ".join(note for note in notes if note)
        yield Group(plain(heading[0].upper() + heading[1:], "bold"), show.point(point["state"]))


def _linearization(result: Json) -> Parts:
    states = result["states"]
    label = show.label(result["equilibrium"]) or "the"
    yield Group(
        plain(f"Linear part at {label} equilibrium", "bold"), show.point(result["equilibrium"]["state"])
    )
    yield show.matrix("A", states, result["A"])
    for term in result["delayed"]:
        yield show.matrix(f"Delayed: {show.kernel(term['kernel'])}", states, term["matrix"])
    for term in result["noise"]:
        title = f"{term['kind'].capitalize()} process {term['process']}"
        title += f", rate {show.number(term['rate'])}" if term["rate"] is not None else ""
        title += f", delay {show.number(term['delay'])}" if term["delay"] else ""
        yield show.entries(title, states, term["matrix"])
    roots = [show.root(root) for root in result["roots"] if root["im"] >= 0]
    yield Group(plain("Roots, rightmost first", "bold"), plain(",  ".join(roots) or "none"))


def _margins(result: Json) -> Parts:
    yield Group(show.verdict("Mean square", result["mean_square"]), plain(result["summary"]))

    def side(margin: Json, name: str, end: int) -> str:
        if found := margin[name]:
            return f"{show.number(found['value'])} ({found['cause']})"
        if (searched := margin["searched"][end]) is None:  # It is past the largest number.
            return "none"
        return "-" if searched == margin["value"] else f"none to {searched:.3g}"

    rows = [(m["target"], side(m, "lower", 0), m["value"], side(m, "upper", 1)) for m in result["margins"]]
    yield show.table(["Target", "Lower", "Value", "Upper"], rows)
    for field, name in (("r0", "R0"), ("noise_gain", "the noise gain"), ("second_moment_rate", "the rate")):
        by_target = {margin["target"]: margin["elasticity"][field] for margin in result["margins"]}
        yield from _ranked(f"Elasticity of {name}", by_target)


def _ranked(title: str, by_target: dict[str, float | None]) -> Parts:
    """Yield the figures that exist as a table, the largest in size first."""
    known = [(target, value) for target, value in by_target.items() if value is not None]
    if known:
        yield show.table(
            [title, ""], [(t, f"{v + 0.0:+.3g}") for t, v in sorted(known, key=lambda p: -abs(p[1]))]
        )


def _sweep(result: Json) -> Parts:
    counts = result["counts"]
    yield plain(f"{counts['cells']:,} cells; the equilibrium exists in {counts['exists']:,}.", "bold")
    columns = [c for a in result["axes"] for c in (a.get("table") or {a["target"]: a["values"]}).items()]
    yield show.table(["Axis", "From", "To", "Points"], [(t, min(v), max(v), len(v)) for t, v in columns])
    if result.get("share"):
        yield show.facts(
            *((f"Share of all rows, {name}", show.share(each)) for name, each in result["share"].items())
        )
        for quantity, by_target in result["prcc"].items():
            yield from _ranked(f"Partial rank correlation with {quantity}", by_target)
        return
    rows = [
        (
            name,
            cells,
            f"{cells / counts['exists']:.1%}" if counts["exists"] else None,
            counts["no_answer"][name],
        )
        for name, cells in counts["holds"].items()
    ]
    yield show.table(["Criterion", "Holds in", "Share", "No answer"], rows)


def _simulation(result: Json) -> Parts:
    paths, end = result["paths"], show.number(result["times"][-1])
    yield plain(f"{paths:,} {'path' if paths == 1 else 'paths'} to t = {end}, seed {result['seed']}.", "bold")
    deviation = result["mean_square_deviation"] or [None]
    change = (
        None
        if deviation[0] is None
        else f"{show.number(deviation[0])} at first, {show.number(deviation[-1])} at the end"
    )
    yield show.facts(
        ("Steps", _steps(result)),
        ("Bias from the step", result.get("step_error")),
        ("Tolerance", result["tolerance"]),
        ("Converged", show.share(result["converged"])),
        ("Stayed within", show.share(result["stayed_within"])),
        ("Mean-square deviation", change),
        ("Paths gone negative", result["negative_paths"]),
        ("Paths diverged", result["diverged_paths"]),
    )
    levels = sorted(result["quantiles"], key=float)
    levels = levels if len(levels) <= 3 else [levels[0], levels[len(levels) // 2], levels[-1]]
    series = [result["mean"], result["std"], *(result["quantiles"][level] for level in levels)]
    rows = [(name, *(values[name][-1] for values in series)) for name in result["mean"]]
    yield show.table(
        [f"At t = {end}", "Mean", "Std", *(f"{100 * float(level):g}%" for level in levels)],
        show.summarised(rows),
    )
    if passages := result.get("passages"):
        met = [(name, show.share(each), each["median_time"]) for name, each in passages.items()]
        yield show.table(["Passage", "Share of the paths", "Median time"], met)
    if events := result.get("events"):
        met = [(name, show.share(each), each["median_time"]) for name, each in events.items()]
        counted = [(*row, each["mean_count"]) for row, each in zip(met, events.values(), strict=True)]
        yield show.table(["Event", "Share of the paths", "Median first time", "Mean count"], counted)


def _steps(result: Json) -> str | None:
    if result.get("steps") is None:
        return None
    return f"{result['steps']:,} of {result['scheme']}, the longest {show.number(result['dt'])}"


def _fluctuations(result: Json) -> Parts:
    yield plain(result["summary"])
    if result["bounded"]:
        point, periods = result["equilibrium"]["state"], result["peak_period"]
        rows = [(name, point[name], std, periods[name]) for name, std in result["std"].items()]
        yield show.table(["State", "Equilibrium", "Std", "Peak period"], show.summarised(rows))


def _outbreak(result: Json) -> Parts:
    yield plain(result["summary"])
    yield show.facts(("R0", result["r0"]), ("From those introduced", result["from_introduced"]))
    headings, rows = (
        ["First case in", "Chance of an outbreak"],
        [[*pair] for pair in result["probability"].items()],
    )
    if result["by_time"] is not None:
        headings += ["Least in the period", "Most in the period"]
        series = result["by_time"]["probability"]
        rows = [[name, chance, min(series[name]), max(series[name])] for name, chance in rows]
    yield show.table(headings, show.summarised(rows))


def _passage(result: Json) -> Parts:
    yield plain(result["summary"])
    yield show.facts(("States used", f"{result['states_used']:,}"), ("Lost to truncation", result["error"]))
    if result["times"]:
        yield show.table(
            ["Time", "Probability by then"], zip(result["times"], result["by_time"], strict=True)
        )
    titles = {"at_passage": "Mean at the passage", "quasi_stationary": "Quasi-stationary mean"}
    if laws := {title: result[field]["mean"] for field, title in titles.items() if result[field]}:
        rows = [(name, *(means[name] for means in laws.values())) for name in result["states"]]
        yield show.table(["State", *laws], show.summarised(rows))


def _exponent(result: Json) -> Parts:
    value, low, high = (
        "-∞" if result[f] is None else show.number(result[f]) for f in ("exponent", "low", "high")
    )
    verdict = show.verdict(_SENSES[result.get("exponent_of", "equilibrium")], result["almost_sure"])
    yield Group(verdict, plain(result["summary"])) if result.get("summary") else verdict
    yield show.facts(
        ("States", ", ".join(row[0] for row in show.summarised([name] for name in result["states"]))),
        ("Top Lyapunov exponent", value),
        ("95% interval", f"{low} to {high}"),
        (
            "Paths",
            f"{result['paths']:,} to t = {show.number(result['t_end'])}, step {show.number(result['dt'])}",
        ),
        ("Seed", str(result["seed"])),
    )


_REPORTS: dict[str, Callable[[Json], Parts]] = {
    "equilibria": _equilibria,
    "linearization": _linearization,
    "stability": _stability,
    "fluctuations": _fluctuations,
    "margins": _margins,
    "outbreak": _outbreak,
    "passage": _passage,
    "sweep": _sweep,
    "simulation": _simulation,
    "exponent": _exponent,
}
