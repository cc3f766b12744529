"""What becomes of a query parameter that its route does not know."""

from fastapi import Request

from stochstab.errors import InvalidProblemError, listing, pointer_to, quote, suggest

# These routes were released ignoring unknown parameters, so they only warn. Every other route refuses.
_LENIENT = frozenset(
    {
        *("assess_stability", "find_equilibria", "linearize", "check_certificate"),
        *("list_models", "get_model", "import_model"),
        *("submit_sweep", "submit_simulation", "submit_exponent"),
        *("list_jobs", "get_job", "get_result", "cancel_job", "delete_job"),
        *("check_alive", "check_ready", "get_metrics"),
    }
)


async def check_query(request: Request) -> None:
    """Refuse the first unknown query parameter, or warn of it."""
    if not request.state.query_names:
        return
    known = [parameter.alias for parameter in request.scope["route"].dependant.query_params]
    for name in request.state.query_names:
        if name not in known:
            hint = f"{suggest(name, known)} The parameters here are: {listing(known)}."
            refuse_or_warn(request, name, f"Unknown query parameter {quote(name)}.{hint}")
            return


def refuse_or_warn(request: Request, name: str, detail: str) -> None:
    """Refuse a query parameter that has no effect, or leave a `warning` about it in the request's state."""
    if request.scope["route"].name not in _LENIENT:
        raise InvalidProblemError(detail, pointer_to(name), code="unknown_parameter")
    request.state.warning = detail
