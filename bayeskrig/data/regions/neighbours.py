"""Neighbours as users have them: a table of pairs, a matrix, a graph of libpysal, or polygons."""

from contextlib import suppress
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayeskrig.core.arrays import Integers
from bayeskrig.core.errors import InputError, collected_warnings, warn
from bayeskrig.data import labels
from bayeskrig.data.columns import find, listing, pick, rows
from bayeskrig.data.io.reading import as_table
from bayeskrig.data.regions import polygons
from bayeskrig.data.regions.files import read_neighbours
from bayeskrig.data.regions.record import Regions

# The labels of all the regions, and the neighbours among them by position.
type Links = tuple[pd.Index, Integers]

# Nearest neighbours share about three quarters of their pairs with contiguity, and shuffled ones a few.
_AGREEMENT = 0.6
_FORMS = "a table with two columns of labels, a sparse matrix, a libpysal graph, or a table of polygons"


def read_regions(name: str, neighbours: Any, table: pd.DataFrame) -> Regions:
    """The regions that a column and the neighbours name between them. Without neighbours, by polygons."""
    column, source = pick(table, [name])[name], table
    if column.isna().all():
        raise InputError(f"column {name!r} is empty, but must name the region of each row.")
    neighbours = read_neighbours(neighbours) if isinstance(neighbours, str | PathLike) else neighbours
    if neighbours is None or polygons.polygons_of(neighbours) is not None:
        source = table if neighbours is None else as_table(neighbours)
        names, pairs = _from_polygons(name, source)
    elif sparse.issparse(getattr(neighbours, "sparse", None)):
        names, pairs = _from_graph(neighbours, column, table)
    elif sparse.issparse(neighbours) or _is_square(neighbours):
        names, pairs = _from_matrix(neighbours, column, table)
    else:
        names, pairs = _from_pairs(_two_columns(neighbours), column)
    if not len(pairs):
        raise InputError(
            f"no two regions of {name!r} are neighbours. Give neighbours=, or for independent regions add "
            "bk.Microscale() to the field."
        )
    drawn, texts = polygons.polygons_of(source), []
    if drawn is not None:
        number = labels.match(pick(source, [name])[name], names)[0]
        number = np.where(number < len(names), number, -1)
        texts = polygons.as_texts(polygons.by_region(drawn, number, len(names)))
    return Regions.of(name, names, pairs, texts, polygons.crs_of(drawn))


def _from_polygons(name: str, table: pd.DataFrame) -> Links:
    if (drawn := polygons.polygons_of(table)) is None:
        raise InputError(
            f"the data have no polygons to give the neighbours of {name!r}. Pass a GeoDataFrame or a GIS "
            f"file of polygons as the data (in a merge, it goes first), or give neighbours= {_FORMS}."
        )
    if not find([name], table.columns):
        raise InputError(f"the polygons in neighbours have no column {name!r}. Label them as the data are.")
    column = pick(table, [name])[name]
    number = labels.match(column, names := labels.distinct(column))[0]
    shapes = polygons.by_region(drawn, number, len(names))
    if (absent := pd.isna(shapes)).any():
        where = rows(column, (number >= 0) & absent[number])
        raise InputError(
            f"the region {listing(names[absent])} has no polygon in {where}, so its neighbours are unknown. "
            "Give it one, or give a table of neighbours."
        )
    if (apart := polygons.scattered(drawn, number, shapes)).any():
        warn(
            f"rows with {name} = {listing(names[apart])} have polygons that lie apart, and were taken as "
            "parts of one region. If they are different places, use a column that tells them apart."
        )
    pairs = polygons.touching(shapes)
    near, gap = polygons.nearly_touching(shapes, pairs)
    if len(near):
        warn(
            f"{len(near)} pairs of regions, such as {listing(names[near[0]])}, have borders that run side by "
            f"side up to {gap:.2g} apart. They do not touch, so they are not neighbours. To close the gaps, "
            f"give neighbours=polygons.set_geometry(polygons.buffer({gap:.2g}))."
        )
    return names, pairs


def _from_graph(graph: Any, column: pd.Series, table: pd.DataFrame) -> Links:
    """Its ids are the labels or, as libpysal makes them from a table, its index or its rows' numbers."""
    ids = pd.Index(graph.unique_ids if hasattr(graph, "unique_ids") else graph.id_order)
    names, met, readings = labels.distinct(column), _as_met(column), {}
    number = pd.to_numeric(ids, errors="coerce")
    ids = number if names.dtype.kind in "iu" and not number.hasnans else ids  # A file's ids are text.
    if set(map(str, names)) <= set(map(str, ids)) or names.isin(ids).all():
        readings[f"values of {column.name!r}"] = ids
    indexed = ids.isin(column.index).all() and "from_file" not in table.attrs
    if indexed and len(names) == len(column) == len(ids):
        readings["the data's index"] = pd.Index(column.loc[ids])
    counts = len(ids) == len(names) and any(set(number) == set(range(k, k + len(ids))) for k in (0, 1))
    orders = [order[(number - number.min()).astype(int)] for order in (met, names)] if counts else []
    # libpysal counts the rows from 0, so other numbers that are also the labels are meant as those.
    if counts and (not readings or (number[0] == 0 and len(column) == len(ids))):
        readings["the order of the data's rows"] = orders[0]
    (meaning, first), *others = readings.items() or [("", ids)]
    rivals = [other for other, order in others if [*map(str, order)] != [*map(str, first)]]
    rivals += ["the order of the sorted labels"] * (counts and first is orders[0] and not met.equals(names))
    doubts = [
        f"the graph's ids were taken as {meaning}, but could also be {rival}. If they are, label the graph, "
        f"as by building it from data.set_index({column.name!r}) with use_index=True."
        for rival in rivals[:1]
    ]
    found = _best_order(graph.sparse, [first, *readings.values(), *orders], doubts, str(column.name), table)
    if first is ids and not found[0].equals(_as_labels(ids)):
        warn(
            f"the graph's ids are values of {column.name!r}, but could also be the data's index or rows. "
            "They were taken as those, with which the polygons agree."
        )
    return found


def _is_square(given: Any) -> bool:
    shape: Any = getattr(given, "shape", ())
    return len(shape) == 2 and shape[0] == shape[1] > 2


def _from_matrix(matrix: Any, column: pd.Series, table: pd.DataFrame) -> Links:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"the matrix of neighbours has the shape {matrix.shape}, but must be square.")
    if isinstance(matrix, pd.DataFrame) and not isinstance(matrix.columns, pd.RangeIndex):
        if not isinstance(matrix.index, pd.RangeIndex) and [*map(str, matrix.index)] != [*map(str, matrix)]:
            raise InputError(
                "the matrix of neighbours labels its rows and columns differently. Use one order."
            )
        return _labelled(matrix, matrix.columns)
    with collected_warnings() as doubts:
        orders = [_order_of(column, matrix.shape[0])]
    orders += [order for order in (_as_met(column), labels.distinct(column)) if len(order) == matrix.shape[0]]
    return _best_order(matrix, orders, doubts, str(column.name), table)


def _best_order(
    matrix: Any, orders: list[pd.Index], doubts: list[str], name: str, table: pd.DataFrame
) -> Links:
    """The order of a matrix's rows that agrees with the table's polygons, else the first, with `doubts`."""
    readings, touching = [_labelled(matrix, orders[0])], set()
    with collected_warnings(), suppress(InputError):
        touching = _named_pairs(_from_polygons(name, table))
        readings += [_labelled(matrix, order) for order in orders[1:]]
    if touching and len(readings[0][1]):
        shares = [len(own & touching) / min(len(own), len(touching)) for own in map(_named_pairs, readings)]
        if max(shares) >= _AGREEMENT:
            return readings[int(np.argmax(shares))]
        doubts = [
            f"only {shares[0]:.0%} of the neighbours agree with the data's polygons, so the graph's rows are "
            f"probably in another order than the data's index or rows. Label it by {name!r}, or leave it out."
        ]
    for doubt in doubts:
        warn(doubt)
    return readings[0]


def _named_pairs(links: Links) -> set[frozenset[str]]:
    return set(map(frozenset, links[0].astype(str).to_numpy()[links[1]]))


def _as_met(column: pd.Series) -> pd.Index:
    """The regions in the order in which the rows first name them."""
    names = labels.distinct(column)
    return names[pd.unique(labels.match(column.dropna(), names)[0])]


def _order_of(column: pd.Series, size: int) -> pd.Index:
    """The region of each row of a matrix that has no labels."""
    names = labels.distinct(column)
    if names.dtype.kind in "iu":
        starts = [k for k in (0, 1) if k <= names.min() and names.max() < size + k]
        if len(starts) == 1:
            return pd.Index(np.arange(size) + starts[0])
    elif isinstance(column.dtype, pd.CategoricalDtype) and len(names) < len(column.cat.categories) == size:
        return column.cat.categories
    if len(names) != size:
        raise InputError(
            f"the matrix of neighbours has {size} rows, but column {column.name!r} names {len(names)} "
            "regions, so it is not known which is which. Give every region a row in the data, with the "
            "response left empty if need be, or give a table of pairs."
        )
    if not (met := _as_met(column)).equals(names):
        warn(
            f"the rows of the matrix of neighbours were taken in the order of the data: {listing(met, 3)}. "
            "If they are in another, such as that of the sorted labels, give a table of pairs instead."
        )
    return met


def _labelled(matrix: Any, names: pd.Index) -> Links:
    try:
        links = sparse.csr_array(matrix if sparse.issparse(matrix) else np.asarray(matrix, float)) * 1.0
    except (TypeError, ValueError):
        raise InputError(f"the matrix of neighbours must hold numbers. Give {_FORMS}.") from None
    first, second, weight = sparse.find(links)
    if names.has_duplicates:
        raise InputError(
            f"the neighbours list {listing(names[names.duplicated()])} twice. Give each one row."
        )
    if (bad := ~(weight > 0) | np.isinf(weight)).any():
        raise InputError(
            f"the matrix of neighbours holds {weight[bad][0]} in row {first[bad][0]}, but takes 1 for "
            "neighbours and 0 for others."
        )
    if (own := first[first == second]).size:
        raise InputError(
            f"the region {listing(names[own])} neighbours itself, in row {listing(own)} of the neighbours. "
            "Set the diagonal to zero."
        )
    if not np.allclose(weight, links.max(axis=1).toarray().ravel()[first]):
        warn("the neighbours have weights, which were ignored: every one above zero counts as 1.")
    return _as_labels(names), np.column_stack([first, second])


def _as_labels(names: pd.Index) -> pd.Index:
    """In the types in which a column's labels are matched."""
    standard = labels.distinct(pd.Series(names))
    return standard[labels.match(pd.Series(names), standard)[0]]


def _two_columns(given: Any) -> pd.DataFrame:
    try:
        given = pd.DataFrame(list(given)) if isinstance(given, list | tuple | set | np.ndarray) else given
        table = given if isinstance(given, pd.DataFrame) else as_table(given)
    except (InputError, TypeError, ValueError):
        raise InputError(f"neighbours is a {type(given).__name__}, but takes {_FORMS}.") from None
    if table.shape[1] != 2:
        raise InputError(
            f"the table of neighbours has {table.shape[1]} columns ({listing(table.columns)}), but takes "
            "two, with a row for each pair of regions."
        )
    return table


def _from_pairs(table: pd.DataFrame, column: pd.Series) -> Links:
    """A row with one label declares an island. A region that only the table names has no data."""
    ends = pd.Series(np.concatenate([table.iloc[:, k].to_numpy(object) for k in (0, 1)]), name=column.name)
    ends, known = ends.mask(ends.eq("").fillna(False)).infer_objects(), labels.distinct(column)
    try:
        codes, others = labels.match(ends, known)
    except InputError:
        words_first = sorted(ends.dropna().unique().tolist(), key=lambda label: str(label).isdigit())
        raise InputError(
            f"the neighbours hold labels such as {listing(words_first, 3)}, but column "
            f"{column.name!r} holds {listing(known[:3])}. Name the regions the same way in both."
        ) from None
    names, pairs = known.append(others) if len(others) else known, codes.reshape(2, -1).T
    if (own := (pairs[:, 0] == pairs[:, 1]) & (pairs[:, 0] >= 0)).any():
        raise InputError(
            f"the region {listing(names[pairs[own, 0]])} neighbours itself, in {rows(table, own)} of the "
            "neighbours. Leave that out. An island has a row with the second label empty."
        )
    _check_unlisted(column, known, np.setdiff1d(np.arange(len(known)), codes), others)
    return names, pairs[(pairs >= 0).all(axis=1)]


def _check_unlisted(column: pd.Series, known: pd.Index, unlisted: Integers, others: pd.Index) -> None:
    """A region of the data that no pair names is an island, unless the labels look mistaken."""
    if not len(unlisted):
        return
    where = rows(column, np.isin(labels.match(column, known)[0], unlisted))
    found = f"column {column.name!r} holds {listing(known[unlisted])} in {where}, which the neighbours lack"
    if len(others):
        found += f", and they name {listing(others)}, which the data lack"
    both = known.append(others) if len(others) else known
    misspelt = any(others.isin(x).any() and known[unlisted].isin(x).any() for x in labels.spelt_alike(both))
    if misspelt or 2 * len(unlisted) > len(known) or _shifted(known, unlisted, others):
        raise InputError(
            f"{found}. Name the regions the same way in both, or list an island with its neighbour empty."
        )
    warn(f"{found}. Such a region is taken as an island. To say so, list it with its neighbour empty.")


def _shifted(known: pd.Index, unlisted: Integers, others: pd.Index) -> bool:
    """Whether one side counts the regions from 0 and the other from 1."""
    if known.dtype.kind not in "iu" or len(others) != 1 or np.ptp(known) != len(known) - 1:
        return False
    lost = {int(known[unlisted[0]]), int(known[unlisted[-1]])}
    return any({others[0], label} == {0, len(known)} for label in lost)
