"""Bringing the contents of an earlier file into the present format."""

from typing import Any

# For each kind of record, the fields that version 3 renamed.
_RENAMED = {
    **{kind: {"reach": "novelty"} for kind in ("shape", "jackknife", "models", "normal")},
    **{kind: {"shape": "chosen"} for kind in ("plus", "fixed nugget")},
    "reach": {"levels": "discrete"},
}


def upgrade(contents: dict[str, Any]) -> dict[str, Any]:
    """The contents of an earlier file or checkpoint entry, in the present format."""
    if contents["kind"] == "pending":
        return contents
    if contents["version"] == 1:
        state = result_of_version_1(contents["kind"], contents["state"])
        return {**contents, "family": "exact", "state": state}
    return {**contents, "state": _upgraded(contents["state"])}


def _upgraded(state: Any) -> Any:
    """The records of version 2 or 3, as version 4 has them."""
    if isinstance(state, list):
        return [_upgraded(item) for item in state]
    if not isinstance(state, dict):
        return state
    kind = state.get("record", "")
    fields = {_RENAMED.get(kind, {}).get(key, key): _upgraded(value) for key, value in state.items()}
    if "chosen" in fields:  # it held the private model together with the locality
        chosen = fields.pop("chosen")
        fields["locality"] = {"record": "locality", "novelty": chosen["novelty"], "width": chosen["width"]}
        if kind == "plus":
            fields["model"] = {"record": "private model", "cleaning": None, "variant": chosen["model"]}
    if kind == "cleaned":  # a band around the band of the kept rows
        band, aside = fields["inner"], fields["set_aside"]
        band["model"]["cleaning"], band["all_rows"] = aside["cleaning"], fields["all_rows"]
        return band | {"errors": {"record": "error shares", "below": aside["below"], "above": aside["above"]}}
    fields.pop("shares" if kind == "tracker" else "", None)
    return fields


def result_of_version_1(kind: str, state: dict[str, Any]) -> dict[str, Any]:
    if kind == "bayesian":
        return {"record": "posterior", "samples": state["samples"], **state["diagnostics"]}
    return {
        "record": "calibration",
        **{key: state[key] for key in ("method", "levels", "coverages")},
        "bands": [_band(state, solution) for solution in state["solutions"]],
        "summaries": [_summary(solution) for solution in state["solutions"]],
    }


def _band(state: dict[str, Any], solution: dict[str, Any]) -> dict[str, Any]:
    bounds = solution["bounds"]
    band = {"levels": state["levels"], "shifts": [b["shift"] for b in bounds] if state["holdout"] else None}
    if state["method"] == "jackknife+":
        return band | {"record": "jackknife 1", "central": state["central"]}
    return band | {
        "record": "band 1",
        "models": [{"record": "variant", "stretch": b["stretch"], "variance": b["variance"]} for b in bounds],
        "multipliers": [b["multiplier"] for b in bounds],
        "far_multipliers": [b["far_multiplier"] for b in bounds],
        "local": solution["local"],
    }


def _summary(solution: dict[str, Any]) -> dict[str, Any]:
    bounds = [
        {"record": "level"} | {key: value for key, value in bound.items() if key != "far_multiplier"}
        for bound in solution["bounds"]
    ]
    kept = {key: solution[key] for key in ("z_before", "parts", "notes", "cautions")}
    return {"record": "summary", "bounds": bounds, **kept}
