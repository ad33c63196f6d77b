"""The problems in a folder: JSON instance files, and pairs of an MPS and an AUX file."""

from __future__ import annotations

from functools import partial
from pathlib import Path

from pyomo_lpcc.comparison.case import Case, from_model, read_case
from pyomo_lpcc.comparison.families import Recipe
from pyomo_lpcc.modelling.files.bilevel import read_bilevel
from pyomo_lpcc.problem import ModelError


def recipes_in(folder: Path) -> list[Recipe]:
    files = {path: _stem_and_suffix(path) for path in sorted(folder.iterdir())}
    auxiliaries = {
        spelling: path
        for kind in (".txt", ".aux")
        for path, (stem, suffix) in files.items()
        if suffix == kind
        for spelling in ((stem, ""), (stem, path.name[: len(stem)]))
    }
    recipes: list[Recipe] = []
    for path, (stem, suffix) in files.items():
        if path.suffix.lower() == ".json":
            recipes.append(partial(read_case, path))
        elif suffix in (".mps", ".lp"):
            # Where names differ only in letter case, each file has its own namesake.
            aux = auxiliaries.get((stem, path.name[: len(stem)])) or auxiliaries.get((stem, ""))
            if aux is None:
                raise ModelError(
                    f"{path.name} has no .aux or .txt file of the same name beside it."
                )
            recipes.append(partial(bilevel_case, path, aux))
    if not recipes:
        raise ModelError(f"{folder} holds no .json or .mps files.")
    for recipe in recipes:
        recipe()  # a bad file should stop the run now, not hours into it
    return recipes


def bilevel_case(mps: Path, aux: Path, best: float | None = None, relax: bool = False) -> Case:
    """No method takes an integer follower, so such a problem is relaxed, and its name says so."""
    model, name = read_bilevel(mps, aux, relax_integers=relax), mps.name
    if relax or not all(variable.is_continuous() for variable in model.follower.y.values()):
        model = model if relax else read_bilevel(mps, aux, relax_integers=True)
        name += " (relaxed)"
    return from_model(name, model, best)


def _stem_and_suffix(path: Path) -> tuple[str, str]:
    plain = Path(path.name.lower().removesuffix(".gz"))
    return plain.stem, plain.suffix
