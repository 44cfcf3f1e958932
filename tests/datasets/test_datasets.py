from bayeskrig import datasets


def test_colorado_has_chen_and_huangs_split():
    data = datasets.colorado()
    assert data.split.value_counts().to_dict() == {"train": 3950, "test": 7358}
    assert data.station[data.split == "train"].nunique() == 79
    assert data.iloc[0][["station", "month"]].tolist() == ["028468", 11]


def test_jura_has_goovaerts_split():
    assert datasets.jura().split.value_counts().to_dict() == {"train": 259, "test": 100}


def test_the_grids_cover_their_sites_and_share_their_classes():
    meuse, cells = datasets.meuse(), datasets.meuse_grid()
    assert (len(meuse), len(cells)) == (155, 3103)
    assert set(cells.soil) == set(meuse.soil)
    grid = datasets.colorado_grid()
    assert datasets.colorado().lon.between(grid.lon.min() - 0.05, grid.lon.max() + 0.05).all()
