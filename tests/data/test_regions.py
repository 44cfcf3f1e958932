"""Every form of neighbours gives one graph, and a mistaken one is refused."""

from itertools import pairwise

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import sparse

import bayeskrig as bk
from bayeskrig.data.regions.neighbours import read_regions
from tests.regions import adjacency

# A row of four squares, a fifth at the corner of the last, and an island.
NAMES = ["elm", "ash", "oak", "fir", "yew", "isle"]
CORNERS = [(0, 0), (1, 0), (2, 0), (3, 0), (4, 1), (9, 9)]
MAP = gpd.GeoDataFrame(
    {"name": NAMES, "id": range(6), "z": [1.0, 3, 2, 5, 4, 7]},
    geometry=[shapely.box(x / 10, y / 10, x / 10 + 0.1, y / 10 + 0.1) for x, y in CORNERS],
)
TABLE, LINKS = pd.DataFrame(MAP[["name", "id", "z"]]), adjacency(6, [(k, k + 1) for k in range(4)])
PAIRS = [*pairwise(NAMES[:5]), ("isle", None)]


def pairs_of(neighbours, data=TABLE, column="name"):
    regions = read_regions(column, neighbours, data)
    return {frozenset(regions.labels[pair]) for pair in regions.pairs}, set(regions.labels)


EXPECTED = {frozenset(pair) for pair in PAIRS[:4]}, set(NAMES)
FORMS = {
    "list": PAIRS,
    "both ways and repeated": pd.DataFrame([*PAIRS, *PAIRS, *(pair[::-1] for pair in PAIRS)]),
    "columns": {"from": [*NAMES[:4], "isle"], "to": [*NAMES[1:5], ""]},
    "labelled matrix": pd.DataFrame(LINKS, NAMES, NAMES).iloc[::-1, ::-1],
    "polygons": MAP[::-1],
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_neighbours(form):
    assert pairs_of(FORMS[form]) == EXPECTED


def test_a_file_gives_them_too(tmp_path):
    pd.DataFrame(PAIRS, columns=["one", "other"]).to_csv(tmp_path / "pairs.csv", index=False)
    MAP.set_crs(27700).to_file(tmp_path / "map.gpkg")
    assert pairs_of(tmp_path / "pairs.csv") == pairs_of(str(tmp_path / "map.gpkg")) == EXPECTED


def test_the_datas_polygons_may_repeat_or_come_in_parts():
    assert pairs_of(None, MAP) == pairs_of(None, pd.concat([MAP, MAP])) == EXPECTED
    exclave = MAP[:1].set_geometry([shapely.box(0.8, 0.9, 0.9, 1)])
    with pytest.warns(bk.KrigingWarning, match="lie apart"):
        assert pairs_of(None, pd.concat([MAP, exclave]))[0] == EXPECTED[0] | {frozenset(["elm", "isle"])}


@pytest.mark.filterwarnings("ignore::UserWarning:libpysal")
def test_libpysal_graphs_by_label_or_by_the_datas_index():
    from libpysal import graph, weights

    counties = bk.datasets.nc_sids()
    own, indexed = pairs_of(None, counties, "county"), graph.Graph.build_contiguity(counties, rook=False)
    labelled = graph.Graph.build_contiguity(counties.set_index("county"), rook=False).transform("r")
    old = weights.Queen.from_dataframe(counties, ids="county")
    assert len(own[0]) == 245
    for one in (indexed, labelled, old):
        assert pairs_of(one, counties.sample(frac=1, random_state=0), "county") == own
    with pytest.warns(bk.KrigingWarning, match="could also be the data's index"):
        found = pairs_of(indexed, backwards := counties.assign(id=range(99, -1, -1)), "id")
    assert found == pairs_of(None, backwards, "id")


def squares(gap=0.0):
    """A board of districts 10 km wide, whose eastern half lies `gap` metres too far east."""
    column, row = np.divmod(np.arange(36), 6)
    west, south = 1e4 * column + gap * (column >= 3), 1e4 * row
    names = [f"d{k:02}" for k in np.random.default_rng(0).permutation(36)]
    return gpd.GeoDataFrame({"name": names}, geometry=shapely.box(west, south, west + 1e4, south + 1e4))


@pytest.mark.filterwarnings("ignore::UserWarning:libpysal")
def test_a_graph_without_labels_takes_the_order_that_the_polygons_confirm():
    from libpysal import graph, weights

    board = squares()
    own, ordered = pairs_of(None, board), board.sort_values("name")
    for source in (board, ordered):
        by_row = weights.Queen.from_dataframe(source, use_index=False)
        assert pairs_of(by_row, ordered) == pairs_of(by_row.sparse, source) == own
        assert pairs_of(graph.Graph.build_contiguity(source, rook=False), ordered) == own
    assert pairs_of(by_row.sparse, board) == own
    with pytest.warns(bk.KrigingWarning, match="could also be the order of the data's rows"):
        pairs_of(by_row, pd.DataFrame(ordered[["name"]]))
    assert pairs_of(by_row, pd.DataFrame(ordered[["name"]]).reset_index(drop=True)) == own
    shuffled = weights.Queen.from_dataframe(board.sample(frac=1, random_state=1), use_index=False)
    for stranger in (shuffled, shuffled.sparse):
        with pytest.warns(bk.KrigingWarning, match="agree with the data's polygons"):
            pairs_of(stranger, board)


def test_borders_that_just_miss_are_noticed_and_the_cure_works():
    with pytest.warns(bk.KrigingWarning, match=r"6 pairs of regions.*0\.01 apart.*buffer\(0\.01\)"):
        pairs_of(None, split := squares(gap=0.01))
    assert pairs_of(split.set_geometry(split.buffer(0.01)), split) == pairs_of(None, squares())
    assert len(pairs_of(None, squares(gap=500))[0]) == 110 - 16


FILES = {
    "map.gal": "0 6 map id\n1 1\n2\n2 2\n1 3\n3 2\n2 4\n4 2\n3 5\n5 1\n4\n6 0\n\n",
    "map.GWT": "0 6 map id\n" + "".join(f"{k} {k + 1} 1\n{k + 1} {k} 1\n" for k in range(1, 5)),
    "map.adj": "6\n1 1 2\n2 2 1 3\n3 2 2 4\n4 2 3 5\n5 1 4\n6 0\n",
    "map.graph": "6\r\n5 0\r\n0 1 1\r\n1 2 0 2\r\n2 2 1 3\r\n3 2 2 4\r\n4 1 3\r\n",
}


@pytest.mark.parametrize("name", FILES)
def test_the_files_of_geoda_and_inla_give_their_pairs(name, tmp_path):
    (path := tmp_path / name).write_text(FILES[name])
    size = 5 if name.endswith("GWT") else 6  # That format has no islands.
    expected = {frozenset([k, k + 1]) for k in range(1, 5)}, set(range(1, size + 1))
    assert pairs_of(path, TABLE.assign(id=TABLE.id + 1)[:size][::-1], "id") == expected
    assert pairs_of(path, MAP[:size])[0] == EXPECTED[0]
    path.write_text(FILES[name][:-8] + "\nx")
    with pytest.raises(bk.InputError, match=r"readable (GAL|GWT|INLA)"):
        pairs_of(path, TABLE, "id")


def test_a_graph_file_under_another_extension_is_named(tmp_path):
    (path := tmp_path / "map.txt").write_text(FILES["map.adj"])
    with pytest.raises(bk.InputError, match="INLA"):
        pairs_of(path, TABLE, "id")


@pytest.mark.parametrize("first", [0, 1])
def test_the_rows_of_a_matrix_are_the_regions_numbers_however_the_data_are_ordered(first):
    data = TABLE.assign(id=TABLE.id + first).iloc[[5, 3, 0, 1]]
    expected = {frozenset([k, k + 1]) for k in range(first, first + 4)}, set(range(first, first + 6))
    for matrix in (sparse.csr_array(LINKS), sparse.triu(sparse.coo_matrix(LINKS)), LINKS > 0):
        assert pairs_of(matrix, data, "id") == expected


def test_names_take_the_rows_of_a_matrix_in_the_datas_order_with_a_warning():
    with pytest.warns(bk.KrigingWarning, match="order of the data: 'elm', 'ash'"):
        assert pairs_of(sparse.csr_array(LINKS)) == EXPECTED


def test_a_region_that_no_pair_names_is_an_island_with_a_warning():
    with pytest.warns(bk.KrigingWarning, match="'isle' in row 5.*island"):
        assert pairs_of(PAIRS[:4]) == EXPECTED


def test_terms_with_other_neighbours_are_other_candidates():
    fields = [
        bk.Leroux("name", pd.DataFrame(pairs), sd=1, rho=0.5) for pairs in (PAIRS, [*PAIRS, ("elm", "yew")])
    ]
    model = bk.Model("z ~ 1", TABLE, field=fields[0], noise=bk.Noise(1))
    assert bk.select(model, fields).table["crps"].nunique() == 2


def test_nested_regions_draw_no_warning_about_distances():
    chain = [(k, k + 1) for k in range(399)]
    data = pd.DataFrame({"id": range(400), "half": np.arange(400) // 200, "z": np.sin(np.arange(400))})
    assert "half (2 regions, 1 pair," in repr(
        bk.Model("z ~ 1", data, field=bk.BYM2("id", chain) + bk.BYM2("half", chain[:1]))
    )


def test_weights_are_ignored_with_a_warning():
    with pytest.warns(bk.KrigingWarning, match="weights"):
        assert pairs_of(pd.DataFrame(LINKS * np.arange(1, 7), NAMES, NAMES)) == EXPECTED


MISTAKES = {
    "'oak' neighbours itself, in row 5": ("name", [*PAIRS, ("oak", "oak")]),
    "region 2 neighbours itself, in row 2": ("id", sparse.csr_array(LINKS + np.diag(np.arange(6) == 2))),
    "holds 'elm' in row 0.*they name 'Elm '": ("name", [("Elm ", "ash"), *PAIRS[1:]]),
    "holds 0 in row 0.*they name 6": ("id", [(k, k + 1) for k in range(1, 6)]),
    "'ash', 'elm'.* which the neighbours lack": ("name", [(0, 1), (1, 2)]),
    "labels such as 'elm'": ("id", PAIRS),
    "'isle' in row 5, which is an unknown region": ("name", MAP[:5]),
    "has 5 rows, but column 'name' names 6": ("name", sparse.csr_array(LINKS[:5, :5])),
    "must be square": ("id", sparse.csr_array(LINKS[:5])),
    "holds -1.0 in row": ("id", -LINKS),
    "has 3 columns": ("name", [("elm", "ash", 1.0)]),
    "no two regions": ("id", sparse.csr_array((6, 6))),
    "no polygons": ("name", None),
    "'isle' has no polygon in row 5": ("name", MAP.set_geometry(MAP.geometry.where(MAP.id < 5))),
    "neighbours is a int": ("name", 3),
    "no column 'nam'": ("nam", PAIRS),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistaken_neighbours_are_refused_with_the_row(message):
    with pytest.raises(bk.InputError, match=message):
        bk.Model("z ~ 1", TABLE, field=bk.BYM2(*MISTAKES[message]))


def test_an_unknown_or_missing_region_is_named_with_its_row():
    fit = bk.Model("z ~ 1", TABLE, field=bk.BYM2("name", PAIRS, sd=1, rho=0.5), noise=bk.Noise(1)).fit()
    for call in (fit.predict, fit.condition):
        with pytest.raises(
            bk.InputError, match=r"'oaks' in row 2, which is an unknown region\. Did you mean 'oak'"
        ):
            call(TABLE.replace("oak", "oaks"))
    with pytest.warns(bk.KrigingWarning, match="'name' is missing or infinite in row 2"):
        assert fit.predict(TABLE.replace("oak", None))["mean"].isnull().values.tolist() == list(TABLE.id == 2)
    with pytest.raises(bk.InputError, match="'name' is missing or infinite in row 2"):
        bk.Model("z ~ 1", TABLE.replace("oak", None), field=bk.BYM2("name", PAIRS))


def test_namesakes_that_lie_apart_draw_a_warning():
    with pytest.warns(bk.KrigingWarning, match="name = 'elm' have polygons that lie apart"):
        read_regions("name", None, MAP.assign(name=[*NAMES[:5], "elm"]))
    read_regions("name", None, MAP.assign(name=["ash", *NAMES[1:]]))
