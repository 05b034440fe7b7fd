"""Files of formats 1 and 2, translated into the current format. Nothing else knows their layout.

In format 2 a `Model`'s fit had its one term at the top of the header. An `Additive`'s had all its
coefficients in one array, and a Gram matrix of only those that the solver had not held at zero.
Format 1 was a `Model`'s, with no statistics.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.assembly.aliasing import unit_rows
from mbs_model.assembly.bases import SmoothBasis, TermBasis, is_centred
from mbs_model.assembly.layout import MAX_BORDER, Layout
from mbs_model.assembly.statistics import MAX_ENTRIES
from mbs_model.inference.sufficient import OWN_CONSTRAINTS
from mbs_model.linalg.bordered.gram import Gram
from mbs_model.results.files.archive import Archive, sparse_arrays
from mbs_model.results.files.reading import Fields, read_bases, read_schema
from mbs_model.spec import checks
from mbs_model.spec.loss import Squared

ROUNDING = 1e-12  # of a sum of products, as a share of the sum of their sizes
SINCE_FORMAT_2 = {"by_factor": False, "level_lams": None}  # the fields that a term has gained


def upgrade(archive: Archive, header: Fields, version: int) -> Fields:
    """The header in the current format. The archive is given the arrays that go with it."""
    if version == 1:
        header["fit"] |= {"method": None, "lam_at_end": None}
        for term in header["model"]["penalty"]:
            term["isotropic"] = False
        header["evidence"] = None
    header = (_additive if header.get("kind") == "additive" else _model)(archive, header)
    if (statistics := header["statistics"]) is not None:
        # Weights that add up to the count may still differ, so the likelihood is not known.
        statistics |= dict.fromkeys(["meat", "log_likelihood", "log_weight"])
        statistics["format_2_factor"] = statistics["inflation"]
    return header | {"noise": "auto"}


def _model(archive: Archive, header: Fields) -> Fields:
    fit, axes = header["fit"], list(range(len(header["mesh"]["shape"])))
    names, statistics = header["labels"]["names"], header["evidence"]
    term = {name: header[name] for name in ("mesh", "model")}
    term |= {name: fit[name] for name in ("lam", "df", "has_support")}
    term |= {"kind": "Smooth", "name": ":".join(names or ["x"]), "columns": axes, "axes": axes}
    term |= {"by": None, "levels": None, "centre": 0.0, "scale": 1.0, "constraints": 0}
    term |= SINCE_FORMAT_2
    renamed = "values", "support", *(f"axis_{axis}" for axis in axes)
    archive.upgrades |= {f"term_0_{name}": name for name in renamed} | {"intercept": np.zeros(())}
    archive.upgrades |= sparse_arrays("term_0_constraints", sparse.csr_array((0, 1)))
    if statistics is not None:
        statistics["form"] = "windows" if statistics["has_squares"] else None
        statistics["unit"] = 1.0 if statistics["unit"] is None else statistics["unit"]
    table = {"names": names, "width": len(axes), "slots": [[axis, False] for axis in axes]}
    whole = {"kind": "Model", "loss": header["model"]["loss"], "table": table, "terms": [term]}
    return header | whole | {"statistics": statistics}


def _additive(archive: Archive, header: Fields) -> Fields:
    terms, slots, made = header["terms"], header["table"]["slots"], archive.upgrades
    for term in terms:
        term |= {"axes": [*map(slots.index, term["slots"])], "by": term.get("by")} | SINCE_FORMAT_2
    layout = Layout(read_bases(archive, header, read_schema(header), Squared()))
    size, blocks = layout.size, 1 + np.argsort(layout.order)
    coefficients, kept = (
        archive.floats("coefficients", (size,)),
        archive.indices("kept", size, size),
    )
    count = checks.integer(header["moves"], "moves", 0, size)
    moves, tests = (
        archive.sparse("moves", (size, count), MAX_ENTRIES),
        archive.sparse("tests", (count, size), MAX_ENTRIES),
    )
    held = np.delete(np.arange(size), kept)
    pins = [held[(held >= part.start) & (held < part.stop)] for part in layout.parts]
    constraints = _constraints(layout, pins, tests)
    rows = [
        checks.integer(sum(block["rows"]), "rows", 0, MAX_ENTRIES) for block in header["blocks"]
    ]
    starts = np.cumsum([0, *rows])
    support = archive.indices("support", int(starts[-1]), int(starts[-1]))
    dfs = None if header["fit"]["df"] is None else archive.finite("dfs", (1 + len(terms),))
    made["intercept"] = np.array(coefficients[0])
    for number, (term, basis, block) in enumerate(zip(terms, layout.bases, blocks, strict=True)):
        prefix = f"term_{number}_"
        made[f"{prefix}values"] = basis.values_of(coefficients[layout.parts[number]])
        made |= sparse_arrays(f"{prefix}constraints", constraints[number])
        term |= {"df": None if dfs is None else dfs[block], "has_support": False}
        term["constraints"] = constraints[number].shape[0]
        if isinstance(basis, SmoothBasis) and rows[block]:
            if _was_local(basis, archive.finite(f"block_{block}_weights", (rows[block],))):
                term["model"]["rescale"] = "local"
            if basis.has_breakpoints:
                term["has_support"] = True
                made[f"{prefix}support"] = np.flatnonzero(
                    np.isin(starts[block] + basis.places, support)
                )
    smooths = [own for own, b in zip(pins, layout.bases, strict=True) if isinstance(b, SmoothBasis)]
    aliased = np.concatenate([np.empty(0, int), *smooths])
    statistics = _statistics(archive, header, layout, _expansion(kept, aliased, moves))
    return header | {
        "kind": "Additive",
        "fit": header["fit"] | {"lam_at_end": None},
        "statistics": statistics,
    }


def _constraints(layout: Layout, pins: Sequence[Array], tests: Sparse) -> list[Sparse]:
    """``tests`` had a row for each pin of a Smooth, then one for each Smooth still to centre."""
    pairs = zip(pins, layout.parts, strict=True)
    constraints, start = (
        [unit_rows(own - part.start, part.stop - part.start) for own, part in pairs],
        0,
    )
    smooths = [
        (at, layout.bases[at]) for at in layout.order if isinstance(layout.bases[at], SmoothBasis)
    ]
    late = [(at, 1) for at, basis in smooths if is_centred(basis) and not len(pins[at])]
    for number, count in [*((at, len(pins[at])) for at, _ in smooths), *late]:
        constraints[number] = tests[start : (start := start + count), layout.parts[number]]
    return constraints


def _was_local(basis: SmoothBasis, weights: Array) -> bool:
    """Whether the term had ``rescale="local"``, which only its weights showed."""

    def distance(other: TermBasis) -> float:
        own = [
            norm.scales ** (norm.ell if norm.ell < np.inf else 0) for norm in other.block().norms
        ]
        return float(np.abs(np.log(np.concatenate(own) / weights)).sum())

    return distance(replace(basis, is_local=True)) + 1e-6 < distance(basis)


def _expansion(kept: Array, aliased: Array, moves: Sparse) -> Sparse:
    """Every column of the design, as a combination of those that were kept.

    The column of a level or a `Linear` that is held at zero is never read, and is left as zeros.
    """
    moves, size = moves[:, : len(aliased)], moves.shape[0]
    combined = -(moves[kept] @ sparse.csr_array(np.linalg.inv(moves[aliased].toarray())))
    return unit_rows(kept, size) + combined @ unit_rows(aliased, size)


def _statistics(archive: Archive, header: Fields, layout: Layout, expansion: Sparse) -> Any:
    fields, size = header["evidence"], expansion.shape[0]
    lams = archive.floats("block_lams", (1 + len(layout.bases),))[1 + np.argsort(layout.order)]
    pairs = zip(header["terms"], lams, strict=True)
    units = [term["lam"] / lam for term, lam in pairs if term["lam"] and lam > 0]
    fields["unit"] = fields["unit"] or next(iter(units), 1.0)
    if fields["refusal"] not in (None, OWN_CONSTRAINTS):  # its sums only stood in for real ones
        return fields | {"form": None}
    border = checks.integer(fields["border"], "border", 1, min(size, MAX_BORDER + 1))
    shapes = {"cross": (size - border, border), "corner": (size - border, size - border)}
    others = [archive.sparse(name, shapes[name], MAX_ENTRIES) for name in shapes if size > border]
    gram = Gram(archive.finite("gram", (border, border)), *others).to_sparse()
    expansion = expansion[:, layout.places]
    whole, sizes = expansion.T @ gram @ expansion, abs(expansion).T @ abs(gram) @ abs(expansion)
    archive.upgrades |= sparse_arrays("gram", sparse.triu(whole * (abs(whole) > ROUNDING * sizes)))
    archive.upgrades["with_y"] = archive.finite("with_y", (size,)) @ expansion
    return fields | {"form": "gram", "centre": fields["centre"] + fields["shift"]}
