"""Find the problems in a folder: JSON instance files, and MPS or LP files with their AUX files."""

from __future__ import annotations

from collections import defaultdict
from functools import partial
from pathlib import Path

from pyomo_lpcc.comparison.case import Case, Recipe, from_model, read_case
from pyomo_lpcc.modelling.files.bilevel import read_bilevel
from pyomo_lpcc.problem import ModelError


def recipes_in(folder: Path) -> list[Recipe]:
    """Return a recipe for each problem in the folder, in the order of the files' names.

    Every problem is read once now, so that a bad file raises its ``ModelError`` at the start of a
    benchmark and not hours into it.
    """
    paths = sorted(folder.iterdir())
    auxiliaries_by_stem = defaultdict(list)
    for path in paths:
        if _suffix(path) in (".aux", ".txt"):
            auxiliaries_by_stem[_stem(path).lower()].append(path)

    recipes: list[Recipe] = []
    for path in paths:
        if path.suffix.lower() == ".json":
            recipes.append(partial(read_case, path))
        elif _suffix(path) in (".mps", ".lp"):
            aux = _best_auxiliary(path, auxiliaries_by_stem[_stem(path).lower()])
            recipes.append(partial(bilevel_case, path, aux))
    if not recipes:
        raise ModelError(f"{folder} holds no .json or .mps files.")
    for recipe in recipes:
        recipe()
    return recipes


def stored_cases(folder: Path) -> list[Case]:
    """Read every JSON instance file in the folder, in the order of their names."""
    return [read_case(path) for path in json_files(folder)]


def json_files(folder: Path) -> list[Path]:
    """Return the folder's JSON files in order, or raise a ``ModelError`` if there are none."""
    paths = sorted(folder.glob("*.json"))
    if not paths:
        raise ModelError(f"{folder} is not a folder with .json files in it.")
    return paths


def bilevel_case(mps: Path, aux: Path, best: float | None = None, relax: bool = False) -> Case:
    """Read a bilevel problem from an MPS or LP file and its AUX file.

    ``best`` is its best known value. No method takes a follower with integer variables. So if the
    follower has any, or if ``relax`` is set, all integers are relaxed and the case's name says so.
    """
    if not relax:
        model = read_bilevel(mps, aux)
        if all(variable.is_continuous() for variable in model.follower.y.values()):
            return from_model(mps.name, model, best)
    model = read_bilevel(mps, aux, relax_integers=True)
    return from_model(f"{mps.name} (relaxed)", model, best)


def _best_auxiliary(program: Path, candidates: list[Path]) -> Path:
    """Pick the AUX file of an MPS or LP file, from those whose names match it in some letter case.

    A name in the same letter case is preferred, and after that .aux is preferred to .txt.
    """
    if not candidates:
        raise ModelError(f"{program.name} has no .aux or .txt file of the same name beside it.")
    return max(
        candidates, key=lambda path: (_stem(path) == _stem(program), _suffix(path) == ".aux", path)
    )


def _unpacked_name(path: Path) -> Path:
    """Return the file's name without a final .gz."""
    if path.suffix.lower() == ".gz":
        return Path(path.stem)
    return Path(path.name)


def _stem(path: Path) -> str:
    """Return the file's name without its suffix, such as "Tolls" for Tolls.MPS.gz."""
    return _unpacked_name(path).stem


def _suffix(path: Path) -> str:
    """Return the file's suffix in lower case, such as ".mps" for Tolls.MPS.gz."""
    return _unpacked_name(path).suffix.lower()
