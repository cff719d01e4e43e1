import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

from departure_cases import channel_twin, network_twin, write_ioda
from qrbench import diagnose
from qrbench.files.departures import batch
from qrbench.own_data.departures import sample, sums
from qrbench.own_data.departures.matrices import recondition

FITS = ["hollingsworth-lonnberg", "dee-da-silva"]


def inside(value, limits):
    return (limits[..., 0] <= value) & (value <= limits[..., 1])


def test_desroziers_is_the_mean_product_over_the_rows_that_have_both():
    rows = {"omb": [1, 3, 5, 70, np.nan], "oma": [0.5, 1, np.nan, 9, 1], "used": [1, 1, 1, 0, 1]}
    rows = pd.DataFrame(rows | {"error": [1, 2, 2, 9, 9]})
    (group,) = diagnose(rows).groups
    assert [group[key] for key in ("count", "omb_mean", "omb_rms", "R_stated")] == [3, 3, (35 / 3) ** 0.5, 3]
    assert [group["estimates"]["desroziers"][key] for key in ("R", "HBH", "count")] == [1.75, 3.25, 2]
    assert group["left_out"] == {"not used": 1, "omb is missing": 1}
    centred = diagnose(rows, remove_means=True).groups[0]["estimates"]["desroziers"]
    assert (centred["R"], centred["HBH"]) == (0.25, 0.75)
    assert diagnose(rows, keep="all").groups[0]["count"] == 4


def test_a_correlated_R_is_recovered_and_its_intervals_cover():
    found, variances, entries, wrong = [], [], [], []
    for seed in range(40):
        rows, R = channel_twin(seed)
        result = diagnose(rows, by="channel")
        limits = np.array([group["estimates"]["desroziers"]["R_interval"] for group in result.groups])
        (matrix,) = result.matrices
        found.append(matrix["R"])
        variances.append(inside(R.diagonal(), limits))
        entries.append(inside(R, matrix["R_interval"]))
        wrong.append(inside(1.3 * R.diagonal(), limits))
        assert matrix["labels"] == [3, 5, 10, 16] and not result.warnings
    assert_allclose(np.mean(found, axis=0), R, atol=0.03, rtol=0.02)
    assert np.mean(variances) > 0.9 and np.mean(entries) > 0.9 and np.mean(wrong) < 0.15


def test_intervals_allow_for_dependence_between_cycles():
    rng = np.random.default_rng(0)
    size = np.repeat(rng.uniform(0.2, 1.8, (100, 20)), 20, axis=1).ravel()  # changes every 20 cycles
    omb = size**0.5 * rng.choice([-1, 1], size.size)
    rows = pd.DataFrame(
        {"omb": omb, "oma": omb, "time": np.tile(range(400), 100), "type": np.repeat(range(100), 400)}
    )
    assert (
        sum(inside(1, group["estimates"]["desroziers"]["R_interval"]) for group in diagnose(rows).groups)
        >= 88
    )


def test_the_matrix_pairs_rows_whatever_their_order_and_gaps():
    rows = channel_twin(0, cycles=30)[0].sample(frac=0.8, random_state=0)
    rows[["omb", "oma"]] += 0.5
    for remove_means in (False, True):
        a, b = (
            rows.pivot(index=["time", "location"], columns="channel", values=name) for name in ("oma", "omb")
        )
        expected = np.array(
            [[(a[i] * b[j]).mean() - remove_means * a[i].mean() * b[j].mean() for j in b] for i in a]
        )
        (matrix,) = diagnose(rows, remove_means=remove_means).matrices
        assert_allclose(matrix["R_raw"], expected)
        assert_allclose(matrix["R"], (expected + expected.T) / 2)
    unplaced = diagnose(rows.drop(columns=["time", "location"]))
    assert not unplaced.matrices and "unpaired" in unplaced.warning_codes


def test_files_and_slices_add_up_to_the_whole(tmp_path, monkeypatch):
    rows, _ = channel_twin(1, cycles=48, places=5)
    for day, part in rows.groupby(rows["time"] // 4):
        groups = {
            "ombg": part["omb"].to_numpy().reshape(-1, 4),
            "oman": part["oma"].to_numpy().reshape(-1, 4),
        }
        write_ioda(tmp_path / f"sounder_2020{day:04}.nc", groups, [3, 5, 10, 16], 86400 * day)
    monkeypatch.setattr(batch, "BATCH_ROWS", 50)
    streamed, whole = diagnose(tmp_path / "*.nc", by="channel"), diagnose(rows, by="channel")
    assert_allclose(streamed.matrices[0]["R"], whole.matrices[0]["R"], rtol=1e-5)
    assert_allclose(*([g["omb_rms"] for g in result.groups] for result in (streamed, whole)), rtol=1e-5)
    assert len(streamed.by_time) == 12 * 4 and not streamed.warnings
    chosen = diagnose(tmp_path / "*.nc", "type", start="2020-01-02", end="20200103")
    assert chosen.groups[0]["count"] == 2 * 80


def test_what_is_kept_does_not_grow_with_the_rows(monkeypatch):
    monkeypatch.setattr(sums, "_MOST_CYCLES", 50)
    monkeypatch.setattr(sample, "_MOST_A_GROUP", 1500)
    rows = network_twin(0, cycles=400)
    result = diagnose([part for _, part in rows.groupby(rows["time"] // 50)])
    assert 25 <= len(result.by_time) <= 50 and result.by_time["count"].sum() == len(rows)
    estimates = result.groups[0]["estimates"]
    assert estimates["desroziers"]["R"] == pytest.approx((rows["oma"] * rows["omb"]).mean())
    assert [estimates[method]["count"] for method in FITS] == [1500, 1500]


def test_the_fits_against_distance_need_no_analysis_and_their_intervals_cover():
    fits = [diagnose(network_twin(seed).drop(columns="oma")).groups[0]["estimates"] for seed in range(12)]
    for method in FITS:
        assert_allclose(
            np.mean([[fit[method]["R"], fit[method]["HBH"]] for fit in fits], axis=0), [0.6, 1.5], 0.08
        )
        assert sum(inside(0.6, fit[method]["R_interval"]) for fit in fits) >= 10
        assert not any(inside(1.0, fit[method]["R_interval"]) for fit in fits)


def test_the_likelihood_fit_is_the_maximum_of_the_joint_gaussian():
    rows = network_twin(0, cycles=20, stations=12).sample(frac=0.9, random_state=0)

    def cost(logs):
        R, HBH, length = np.exp(logs)
        return -sum(
            multivariate_normal(
                cov=R * np.eye(len(x)) + HBH * np.exp(-np.abs(x - x[:, None]) / length)
            ).logpdf(d)
            for x, d in cycles
        )

    cycles = [part[["x", "omb"]].to_numpy().T for _, part in rows.groupby("time")]
    fit = diagnose(rows).groups[0]["estimates"]["dee-da-silva"]["shapes"]["exponential"]
    assert_allclose([fit["R"], fit["HBH"], fit["length"]], np.exp(minimize(cost, np.zeros(3)).x), 1e-3)


def test_distances_on_the_earth_cross_the_date_line_and_units_do_not_matter():
    rows = network_twin(1)
    lon = (rows["x"] / 111.195 + 359.9) % 360 - 180
    moved = rows.drop(columns="x").assign(lat=0.0, lon=lon, omb=1e-6 * rows["omb"])
    line, earth = (diagnose(table, method=FITS).groups[0]["estimates"] for table in (rows, moved))
    for method in FITS:
        assert_allclose(
            [1e12 * earth[method]["R"], earth[method]["length"]],
            [line[method][k] for k in ("R", "length")],
            1e-3,
        )


def test_correlated_errors_show_against_distance_and_the_methods_disagree():
    result = diagnose(network_twin(2, cycles=600, R_length=1.0))
    curve = result.groups[0]["by_distance"]
    near = curve["distance"] < 2
    assert_allclose(curve["R"][near], 0.6 * np.exp(-curve["distance"][near]), atol=0.1)
    assert "disagreement" in result.warning_codes


def test_uncorrelated_departures_are_not_split():
    (group,) = diagnose(network_twin(3, HBH=0.0)).groups
    assert list(group["estimates"]) == ["desroziers"] and list(group["skipped"]) == FITS


def test_triple_collocation_undoes_offsets_and_scales():
    C = np.array([[4.25, 8, 2], [8, 17, 4], [2, 4, 1.09]])  # truth 4, scales 1, 2, 0.5, errors 0.25, 1, 0.09
    z = np.random.default_rng(0).normal(size=(2000, 3))
    z = z @ np.linalg.inv(np.linalg.cholesky(np.cov(z.T))).T
    rows = pd.DataFrame(z @ np.linalg.cholesky(C).T + [1e8, -3, 0], columns=["buoy", "model", "radar"])
    assert diagnose(rows.assign(depth=1.0), series=["radar", "buoy", "model"]).groups[0]["count"] == 2000
    found = diagnose(rows, method="triple-collocation").groups[0]["estimates"]["triple-collocation"]
    assert_allclose([found["R"], found["scale"]], [[0.25, 1, 0.09], [1, 2, 0.5]], 1e-6)
    assert (
        inside(found["R"], found["R_interval"]).all() and (found["R_interval"][:, 0] > 0.7 * found["R"]).all()
    )


def test_reconditioning_has_the_values_of_its_formulas():
    R = np.array([[1, 0.9, 0.8], [0.9, 1, 0.9], [0.8, 0.9, 1]])
    assert_allclose(recondition(R, 10, "ridge") - R, 0.230648 * np.eye(3), atol=1e-6)
    assert_allclose(recondition(R, 10, "minimum-eigenvalue")[0], [1.073045, 0.829984, 0.799628], atol=1e-6)
    for method in ("ridge", "minimum-eigenvalue"):
        assert recondition(R, 50, method) is R
        assert np.linalg.cond(recondition(R - 0.1 * np.eye(3), 20, method)) == pytest.approx(20)


def test_an_indefinite_matrix_is_never_handed_on():
    rows, _ = channel_twin(0, cycles=2, places=1)
    result = diagnose(rows)
    assert np.linalg.eigvalsh(result.matrices[0]["correlation"].astype("f4"))[0] > 0
    assert "reconditioned" in result.warning_codes


SOUND = network_twin(4).assign(error=0.6**0.5, spread=1.5**0.5)
EARLY = 1 + 3 * (SOUND["time"] < 10)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({}, None),
        ({"omb": SOUND["omb"] * EARLY, "oma": SOUND["oma"] * EARLY}, "spin-up"),
        ({"omb": SOUND["omb"] + 1}, "bias"),
        ({"used": SOUND["omb"].abs() < 3.5}, "truncated"),
        ({"used": SOUND.index % 7 > 0}, None),
        ({"spread": 0.3}, "spread"),
        ({"spread": np.nan, "error": 2.0}, "spread"),
        ({"oma": -SOUND["oma"]}, "negative"),
        ({"oma": np.nan, "spread": 0.3}, "correlated"),
        ({"time": SOUND["time"] // 50}, "few-cycles"),
        ({"type": SOUND.index % 2}, "pooled"),
    ],
)
def test_a_warning_comes_with_its_cause_alone(change, expected):
    found = diagnose(SOUND.assign(**change), by="none").to_dict()
    assert expected in found["warning_codes"] if expected else not found["warnings"]
    assert len(found["warning_codes"]) == len(found["warnings"])
    assert set(found["groups"][0]["warning_codes"]) == set(found["warning_codes"])
