"""Exports against `predict`: on real databases, and by the manual's reader."""

import doctest
import json
import sqlite3
from contextlib import closing
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import duckdb
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st

from nonparsel import FormulaError, fit
from nonparsel._cosso.export.query import query as query_of

pytestmark = pytest.mark.filterwarnings("ignore::nonparsel.DataWarning")
links = sm.families.links


def table(rows, seed, reach=1.0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.uniform(-reach, reach, (rows, 3)), columns=["x", "z", "w"])
    data["w"] += data.x
    data["p"] = rng.integers(1, 12, rows) / 4
    data["n"] = rng.integers(-3, 4, rows)
    data["g"] = rng.choice(["a", "it's", 'b"; --'], rows)
    data["b"] = rng.random(rows) < 0.4
    data["id"] = rng.integers(0, 20, rows)
    seconds = pd.to_timedelta(rng.integers(0, 10**6, rows), "s")
    data["day"] = pd.Timestamp("2024-01-01") + seconds
    signal = np.sin(3 * data.x) + data.x * data.z + (data.g == "a") + data.id % 3 / 2
    data["y"] = signal + 0.3 * rng.normal(size=rows)
    return data


# Few distinct values make for few nodes, and quick queries.
DATA, NEW = table(150, 0).round(dict.fromkeys("xzw", 1)), table(60, 1, reach=1.6)
NEW = NEW.astype({"b": "boolean", "n": "Int64", "id": "Int64"})
for k, name in enumerate(NEW):
    NEW.loc[k, name] = None
NEW.loc[20, "g"], NEW.loc[21, "id"], NEW.loc[22, "n"] = "new", 99, 7
NEW.loc[23] = NEW.loc[24]


def on_sqlite(query, data):
    with closing(sqlite3.connect(":memory:")) as database:
        database.setlimit(sqlite3.SQLITE_LIMIT_EXPR_DEPTH, 1000)
        data.to_sql("new", database, index=False)
        return pd.read_sql(query, database)


@cache
def duck():
    return duckdb.connect(config={"threads": 1})


def on_duckdb(query, data):
    return duck().register("new", data).sql(query).df()


@cache
def reader():
    page = Path(__file__).parents[2] / "docs" / "exporting.rst"
    names = {"pd": pd}
    for example in doctest.DocTestParser().get_examples(page.read_text("utf-8")):
        if example.source.startswith(("import", "def", "COLUMNS", "TABLES", "OTHERS")):
            exec(example.source, names)
    return names["score"]


WAYS = (on_sqlite, "sqlite"), (on_duckdb, "duckdb")
EVERY_WAY = (*WAYS, (on_sqlite, "ansi"), (on_duckdb, "ansi"))


def check(result, new=NEW, ways=WAYS):
    new = new.assign(row=range(len(new)))
    expected = result.predict(new, unseen="nan")
    found = [reader()(json.loads(result.to_json()), new)]
    for run, dialect in ways:
        rows = run(result.to_sql("new", dialect), new).sort_values("row")
        assert list(rows) == [*new, *found[0]]
        found.append(rows)
    for rows in found:
        numbers = rows["prediction"]
        if expected.ndim == 2:
            classes = result.predict(new, "class", unseen="nan")
            assert numbers.isna().tolist() == classes.isna().tolist()
            assert numbers.dropna().tolist() == classes.dropna().tolist()
            numbers = rows[[f"probability_{name}" for name in expected]]
        np.testing.assert_allclose(numbers.astype(float), expected, 1e-9, 1e-13)
    return expected


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("s(x) + z + g + b + C(n) + offset(log(p))", {}),
        ("s(x, k=4) * s(z, k=4) + s(w, k=4):g + g:b + z:w:b", {}),
        ("s(x, periodic=(-1, 1)) + s(w, constraint='increasing')", {}),
        ("ns(x, 3) * g + bs(z, 4) + s(w, k=4, fx=True)", {}),
        ("s(x) + s(z, periodic=(0, 1)) + w * g", {"estimator": "onestep"}),
        ("x + (1 + z + b | id) + (1 | g:n)", {}),
    ],
)
def test_terms(formula, options):
    check(fit(f"y ~ {formula}", DATA, keep=True, **options))


def test_the_default_dialect_runs_on_both_and_needs_only_kept_columns():
    result = fit("y ~ s(x) + g + b + p + (1 | id)", DATA)
    assert "p" not in result.selected
    expected = check(result, NEW.drop(columns="p"), EVERY_WAY)
    assert expected[[0, 5, 7, 20]].isna().all() and expected.notna()[21]
    check(fit("y ~ 1", DATA), ways=EVERY_WAY)


@pytest.mark.parametrize(
    "terms",
    [
        "log(p) + sqrt(p) + exp(x) + abs(z) + I(n / 2) + I(z^3) + I(p^-x) + I(-w)",
        "poly(x, 3) + scale(z) + I(w - mean(w)) + log(p, 3) + log1p(p) + sin(n)",
        "I(x > 0) + I(z <= 0.5 & !b) + I(w >= 1 | n == 2) + I(g != 'a') + I(b * x)",
        "ifelse(b, x, z) + pmin(x, w) + pmax(z, 0) + I(n %% 3) + ceiling(w)",
        "I(g %in% c('a', 'new')) + I(n %in% 1:2) + ifelse(is.na(x) | x < 0, 0, x)",
        "factor(b, labels=c('no', 'yes')) + C(n > 0) + ifelse(x > 0, 'up', 'down')",
        "relevel(g, 'a') + C(floor(n / 2)) + day + scale(day):x + I(id %/% 4)",
    ],
)
def test_expressions(terms):
    check(fit(f"y ~ {terms}", DATA, keep=True))


def test_levels_of_every_type():
    def recoded(data):
        return data.assign(
            half=(data.n / 2).astype("category"),
            code=data.n.astype("category"),
            big=data.id % 3 + 2**60,
            date=data.day.dt.floor("4D"),
            rank=pd.Categorical(data.g, ordered=True),
        )

    for terms in ("half + C(big)", "code + C(date)", "I(rank == 'a') + (1 | date)"):
        check(fit(f"y ~ {terms}", recoded(DATA), keep=True), recoded(NEW))


def test_times_in_a_zone_and_durations():
    def timed(data):
        day = data.day.dt.tz_localize("Asia/Kolkata")
        return data.assign(day=day, wait=data.day - pd.Timestamp("2024-01-03"))

    check(fit("y ~ s(day)", timed(DATA), keep=True), timed(NEW).drop(columns="wait"))
    result = fit("y ~ wait", timed(DATA), keep=True)
    check(result, timed(NEW), WAYS[1:])
    with pytest.raises(ValueError, match=r"'wait' holds durations.*'duckdb'"):
        result.to_sql("new", "sqlite")


@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("I(y > 1)", "binomial"),
        ("I(y > 1)", sm.families.Binomial(links.Probit())),
        ("I(y > 1)", sm.families.Binomial(links.CLogLog())),
        ("exp(y / 3)", sm.families.Gamma(links.InversePower())),
        ("exp(y / 3)", sm.families.InverseGaussian(links.InverseSquared())),
        ("floor(y + 3)", sm.families.Poisson(links.Sqrt())),
        ("floor(y + 3)", sm.families.Poisson(links.Identity())),
        ("Surv(exp(y))", None),
    ],
)
def test_links_far_into_their_tails(response, family):
    options = {"family": family} if family else {}
    result = fit(f"{response} ~ x", DATA, keep=True, **options)
    far = np.geomspace(0.1, 1000, 30)
    check(result, pd.DataFrame({"x": [*far, *-far, np.nan]}))


def test_the_ceiling():
    data = DATA.assign(y=DATA.p * np.exp(3 * (DATA.w - DATA.x) + DATA.y / 5))
    result = fit("y ~ s(x) + w + offset(log(p))", data, family="gamma", keep=True)
    new = NEW.assign(w=-2 * NEW.w)
    assert (result.predict(new, "terms")["(Ceiling)"] < 0).sum() > 3
    check(result, new)


@pytest.mark.parametrize(
    ("family", "labels"), [("ordinal", [1, 2, 5]), ("multinomial", ["z", "o'k", '"'])]
)
def test_classes(family, labels):
    data = DATA.assign(y=pd.qcut(DATA.y, 3, labels).tolist())
    check(fit("y ~ s(x) + x:z + g", data, family=family, keep=True))


def with_gaps(data, shares, seed):
    rng = np.random.default_rng(seed)
    gaps = {c: data[c].mask(rng.random(len(data)) < s) for c, s in shares.items()}
    return data.assign(**gaps)


@pytest.mark.parametrize(
    ("formula", "shares", "ways"),
    [
        # Flags, a level for gaps, and a dropped term that informs the fills.
        ("s(x) + ns(w, 2) + g + p", {"x": 0.2, "w": 0.2, "g": 0.2}, WAYS),
        # A factor's likeliest level, and a mean of draws where the fit had no gap.
        ("x + I(x^2) + g + C(n > 0) + offset(z)", {"g": 0.01}, EVERY_WAY[2:]),
    ],
)
def test_filled_gaps(formula, shares, ways):
    data = with_gaps(DATA, shares, 3)
    keep = formula.split(" + ")[:-1]
    result = fit(f"y ~ {formula}", data, missing="impute", keep=keep)
    new = with_gaps(NEW, dict.fromkeys("xwgpn", 0.3), 4)
    new.loc[20, "g"] = "new"
    expected = check(result, new, ways)
    assert expected.isna()[20] and expected.isna().sum() <= 2


@cache
def surface():
    return fit("y ~ s(x, k=4) * g + z", DATA, keep=True)


@settings(max_examples=10, deadline=None)
@given(
    st.lists(
        st.tuples(
            st.none() | st.floats(-1e9, 1e9) | st.sampled_from(DATA.x.tolist()),
            st.integers(-(10**6), 10**6),
            st.none() | st.sampled_from(["a", "A", "a ", "it's", 'b"; --', ""]),
        ),
        min_size=1,
    )
)
def test_any_rows(rows):
    new = pd.DataFrame(rows, columns=["x", "z", "g"]).astype({"x": float, "g": "str"})
    check(surface(), new, WAYS[:1])


def test_names_stay_names():
    names = {"x": 'a"b', "g": "it's; --", "z": "c0", "w": "t", "p": "r"}
    formula = """y ~ Q('a"b') + Q("it's; --") + c0 + t + r"""
    result = fit(formula, DATA.rename(columns=names), keep=True)
    expected = check(result, new := NEW.rename(columns=names), EVERY_WAY)
    with closing(duckdb.connect()) as database:
        database.register("new", new).execute('CREATE SCHEMA "my s"')
        for name, asked in [('"a""b"', 'my s.a"b'), ('"a.b"', ("my s", "a.b"))]:
            database.execute(f'CREATE TABLE "my s".{name} AS FROM new')
            found = database.sql(result.to_sql(asked, "duckdb")).df()
            np.testing.assert_allclose(found.prediction, expected)


def test_what_is_no_number_gives_null_and_a_lost_column_is_an_error():
    result = fit("y ~ s(log(p))", DATA, keep=True, missing="impute")
    texts = pd.DataFrame({"p": ["", "n/a", "0", "-1", "2"]})
    found = on_sqlite(result.to_sql("new"), texts).prediction
    np.testing.assert_allclose(found, [np.nan] * 4 + [result.predict({"p": [2]})[0]])
    odd = "(VALUES ('nan'::DOUBLE), ('inf'::DOUBLE), (0), (-1)) v(p)"
    query = result.to_sql("odd", "duckdb")
    duck().execute(f"CREATE OR REPLACE VIEW odd AS FROM {odd}")
    assert [row[1] for row in duck().sql(query).fetchall()] == [None] * 4
    with pytest.raises(pd.errors.DatabaseError, match="no such column"):
        on_sqlite(result.to_sql("new"), NEW[["x"]])


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("I(1 + tanh(x))", r"I\(1 \+ tanh\(x\)\) cannot .* of np.tanh\(x\)"),
        ("square(x)", r"no translation of square\(x\)"),
        ("cut(x, 3)", r"cut\(x, 3\) cannot be exported"),
        ("I(x %% 0.1)", "no translation of x % 0.1"),
        ("x.shift(1)", r"x.shift\(1\) cannot be exported, since it reads other rows"),
        ("s(x, z, bs='gp', k=10)", r"The surface s\(x, z.* cannot be exported"),
    ],
)
def test_refusals_name_the_term(term, message):
    def square(x):  # It only shares a name with NumPy's.
        return x * abs(x)

    with pytest.raises(FormulaError, match=message):
        fit(f"y ~ {term}", DATA, keep=True).to_json()


def test_other_refusals():
    result = fit("y ~ day", DATA, keep=True)
    with pytest.raises(ValueError, match=r"'day' holds dates.*'sqlite' or 'duckdb'"):
        result.to_sql("new")
    with pytest.raises(ValueError, match="dialect"):
        result.to_sql("new", "oracle")
    with pytest.raises(ValueError, match="empty part"):
        result.to_sql("main.", "sqlite")
    with pytest.raises(TypeError, match="not DataFrame"):
        result.to_sql(NEW, "sqlite")
    wide = fit("y ~ C(id) + C(id + n)", DATA, missing="impute", keep=True)
    with pytest.raises(FormulaError, match=r'missing="impute".*the most is 32'):
        wide.to_json()


def test_only_the_ends_of_the_fitted_rows_are_read():
    result = fit("exp(y) ~ s(x) + g", DATA, family="gamma")
    expected, x = result.to_json(), result._design.x
    ends = np.array([x.min(axis=0), x.max(axis=0)])
    result._design = SimpleNamespace(formula=result._design.formula, x=ends)
    assert result.to_json() == expected


def test_a_query_wider_than_a_database_allows_is_refused():
    def model(count):
        inputs = [["number", f"x{j}"] for j in range(count)]
        steps = [{"name": "sum", "value": ["+", *inputs]}]
        return {"steps": steps, "outputs": [{"name": "prediction", "step": "sum"}]}

    # PostgreSQL's limit is 1,664 entries in a select list.
    assert query_of(model(1600), "new", "postgresql")
    with pytest.raises(ValueError, match=r"too wide for SQL.*to_json"):
        query_of(model(1665), "new", "postgresql")
