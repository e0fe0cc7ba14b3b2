"""One table, saved in every way that people and spreadsheets save it."""

import bz2
import csv
import datetime
import gzip
import io
import lzma
import unicodedata
import zipfile

import geopandas
import numpy as np
import openpyxl
import pandas as pd
import pytest
import shapely

from tailfield.data import (
    DataWarning,
    InputError,
    guess_columns,
    read_shapes,
    read_stations,
    read_table,
    read_text,
)

pytestmark = pytest.mark.filterwarnings("error::tailfield.data.DataWarning")

CLEAN = """\
site_id,name,lon,lat,elevation_m,date,tmax
028468,Cañon City,-109.1,36.9,1580,1990-06-01,34.3
04-001-0012,"Akron, 4 E",-103.15,40.15,1385,1990-06-02,
NA,Peña Blvd,-104.25,39.15,2385,1990-06-13,-1.25
"""
ROWS = list(csv.reader(io.StringIO(CLEAN)))
OPTIONS = {"value": "tmax", "site": "site_id", "time": "date"}


def written(rows=ROWS, **dialect):
    text = io.StringIO()
    csv.writer(text, lineterminator="\n", **dialect).writerows(rows)
    return text.getvalue()


def zipped(data):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("t.csv", data)
    return buffer.getvalue()


def assert_clean(stations):
    assert stations.site.tolist() == ["028468", "04-001-0012", "NA"]
    np.testing.assert_array_equal(stations.values, [34.3, np.nan, -1.25])
    np.testing.assert_array_equal([stations.x, stations.y][0], [-109.1, -103.15, -104.25])
    np.testing.assert_array_equal(stations.y, [36.9, 40.15, 39.15])
    assert stations.covariates("elevation_m")[:, 0].tolist() == [1580, 1385, 2385]
    assert stations.time.astype("M8[D]").astype(str).tolist() == [row[5] for row in ROWS[1:]]
    names = stations.frame.rename(columns=str.lower)["name"]
    assert names.tolist() == [row[1] for row in ROWS[1:]]
    assert stations.crs.to_epsg() == 4326


@pytest.fixture
def save(tmp_path):
    def write(content, name="t.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


EUROPEAN = written(delimiter=";").replace(".", ",")
SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-le"),
    "unicode text": written(delimiter="\t").encode("utf-16"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "blank rows": CLEAN.replace("\n", "\n\n  \n"),
    "rows of separators": CLEAN + ",,,,,,\n,,,,,,\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators below the header": CLEAN.replace("\n", ",\n").replace("x,\n", "x\n"),
    "title": "June 1990, Colorado\n\n" + CLEAN,
    "padded title": "June 1990,,,,,,\n,,,,,,\n" + CLEAN,
    "export details": "Exported,2024-01-31\nRows,3\n\n" + CLEAN,
    "comments": "# a, b, c, d, e, f, g\n# more\n" + CLEAN,
    "group names": "site,site,place,place,place,reading,reading\n" + CLEAN,
    "units": written([ROWS[0], ["", "", "°E", "°N", "m", "", "°C"], *ROWS[1:]]),
    "repeated header": written([*ROWS[:2], ROWS[0], *ROWS[2:]]),
    "untidy header": " SITE ID ,Name, Lon,LAT ,Elevation  m,Date,TMax\n" + written(ROWS[1:]),
    "spaces after commas": CLEAN.replace(", ", "|").replace(",", ", ").replace("|", ", "),
    "all quoted": written(quoting=csv.QUOTE_ALL),
    "tabs": written(delimiter="\t"),
    "bars": written(delimiter="|"),
    "spaces": written([[cell or "NA" for cell in row] for row in ROWS], delimiter=" "),
    "spaces under a comment mark": "# "
    + written([[cell or "NA" for cell in row] for row in ROWS], delimiter=" "),
    "decimal commas": EUROPEAN,
    "sep line": "sep=;\n" + EUROPEAN,
    "thousands spaces": EUROPEAN.replace("1580", "1\xa0580"),
    "minus signs": CLEAN.replace(",-", ",\u2212"),
    "accountants": CLEAN.replace("-1.25", "(1.25)"),
    "exponents": CLEAN.replace("34.3", "3.43E+01"),
    "spreadsheet error": CLEAN.replace("02,\n", "02,#N/A\n"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(CLEAN),
}  # fmt: skip


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_same_result(save, content):
    assert_clean(read_stations(save(content), **OPTIONS))


WARNED = {
    "read as cp1252": CLEAN.encode("cp1252"),
    "stray cp1252": CLEAN.encode().replace("ñ".encode(), b"\xf1", 1),
    "line 5 .'Total'. is not data": CLEAN + "Total,,,,5350,,33.05\n",
    "is not data": CLEAN + "\nSource: a survey\n",
    "fewer cells than the header's 7 in line 3": CLEAN.replace("02,\n", "02\n"),
    "'1,580' in 'elevation_m' was read as thousands": CLEAN.replace("1580", '"1,580"'),
    "'1.580' in 'elevation_m' was read as thousands": EUROPEAN.replace("1580", "1.580"),
    "1 value of -999 in 'tmax'": CLEAN.replace("02,\n", "02,-999\n"),
}


@pytest.mark.parametrize("message", WARNED)
def test_same_result_with_a_warning(save, message):
    with pytest.warns(DataWarning, match=message):
        assert_clean(read_stations(save(WARNED[message]), **OPTIONS))


REFUSED = {
    "is empty": "",
    "no rows under the header": written(ROWS[:1]),
    "no column 'tmax'. Did you mean 'tmaxx'": CLEAN.replace("tmax", "tmaxx"),
    "'about 34' in line 2": CLEAN.replace("34.3", "about 34"),
    "'34,3'|'-1.25'": CLEAN.replace("34.3", '"34,3"'),
    "line 3 has 8 cells": CLEAN.replace('"', "").replace("02,\n", "02,7\n"),
    "line 2: a quotation mark": CLEAN.replace('"', "").replace("34.3", '"34.3'),
    r"'tmax \(column 5\)'": CLEAN.replace("elevation_m", "tmax"),
    "decimal comma or a thousands": "site_id;lon;lat;date;tmax\na;1;2;1990-06-01;1,234\n",
    "'lost' in line 4": written([*ROWS[:2], [], ["lost"] * 7, *ROWS[2:]]),
    "cut short": gzip.compress(CLEAN.encode())[:-20],
    "old or password-protected Excel": b"\xd0\xcf\x11\xe0" + bytes(99),
    "web page": "<!DOCTYPE html><html>Not found</html>",
    "not text": bytes(range(256)) * 4,
    "damaged Parquet": b"PAR1 and no more",
    "vector file": '{"type": "FeatureColl',
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused_with_the_cause(save, message):
    with pytest.raises(InputError, match=f"t.csv.*({message})"):
        read_stations(save(REFUSED[message]), **OPTIONS)


def test_missing_files(save):
    with pytest.raises(InputError, match="no such file. Did you mean 't.csv'"):
        read_stations(save(CLEAN).with_name("tt.csv"))
    with pytest.raises(InputError, match="is a folder"):
        read_stations(save(CLEAN).parent)


def test_told_decimal_and_encoding(save):
    path = save("place;depth\nŁódź;1,234\n".encode("cp1250"))
    assert read_table(path, decimal=",", encoding="cp1250").iloc[0].tolist() == ["Łódź", 1.234]
    assert read_table(path, decimal=".", encoding="cp1250")["depth"].item() == 1234


def test_another_script(save):
    names = ["Москва центральная", "Нижний Новгород", "Екатеринбург восточный"]
    with pytest.warns(DataWarning, match="cp1251"):
        table = read_table(
            save(written([["name", "n"], *zip(names, "123", strict=True)]).encode("cp1251"))
        )
    assert table["name"].tolist() == names


def test_column_types(save):
    table = read_table(save("code,fold,wet,note\n007,1,TRUE,NA\n12,2,false,ok\n"))
    assert table.to_dict("list") == {
        "code": ["007", "12"], "fold": [1, 2], "wet": [True, False], "note": ["NA", "ok"]
    }  # fmt: skip


def frame():
    return pd.read_csv(
        io.StringIO(CLEAN), dtype={"site_id": str}, keep_default_na=False, na_values=[""]
    )


def test_data_frames_are_not_changed():
    source = frame().set_index("site_id")
    before = source.copy()
    assert_clean(read_stations(source, **OPTIONS))
    pd.testing.assert_frame_equal(source, before)


def test_parquet(tmp_path):
    frame().astype({"date": "M8[s]", "name": "category"}).to_parquet(tmp_path / "t.parquet")
    assert_clean(read_stations(tmp_path / "t.parquet", **OPTIONS))


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me", "first"])
    sheet = book.create_sheet("June")
    sheet.append(["June 1990"])
    sheet.append([])
    sheet.append(ROWS[0])
    for row in frame().itertuples(index=False):
        day = datetime.datetime.fromisoformat(row.date)
        sheet.append([*row[:5], day, None if np.isnan(row.tmax) else row.tmax])
    sheet["A4"], sheet["A4"].number_format = 28468, "000000"
    book.save(tmp_path / "t.xlsx")
    assert_clean(read_stations(tmp_path / "t.xlsx", **OPTIONS))
    book.copy_worksheet(sheet).title = "July"
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(InputError, match="several tables: 'June'.*'July'.*table="):
        read_stations(tmp_path / "t.xlsx", **OPTIONS)
    assert_clean(read_stations(tmp_path / "t.xlsx", table="july", **OPTIONS))


def points():
    table = frame().rename(columns={"elevation_m": "height"})
    geometry = geopandas.points_from_xy(table.pop("lon"), table.pop("lat"))
    return geopandas.GeoDataFrame(table, geometry=geometry, crs=4326)


@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "shp", "shp.zip", "parquet", None])
def test_vector_files(tmp_path, suffix):
    source = tmp_path / f"t.{suffix}" if suffix else points()
    if suffix:
        (points().to_parquet if suffix == "parquet" else points().to_file)(source)
    stations = read_stations(source, **OPTIONS)
    assert_clean(stations.with_columns({"elevation_m": stations.frame["height"]}))
    assert len(read_shapes(source)) == 3


def test_geometry_keeps_its_system_and_polygons_give_centroids():
    square = shapely.box(500_000, 4_400_000, 502_000, 4_404_000)
    stations = read_stations(geopandas.GeoDataFrame(geometry=[square], crs=32613))
    assert (stations.x[0], stations.y[0], stations.crs.to_epsg()) == (501_000, 4_402_000, 32613)
    assert "centroids" in " ".join(stations.notes)


def test_layers(tmp_path):
    for layer in ("one", "two"):
        points().to_file(tmp_path / "t.gpkg", layer=layer)
    with pytest.raises(InputError, match="'one', 'two'. Choose with layer="):
        read_shapes(tmp_path / "t.gpkg")
    assert len(read_stations(tmp_path / "t.gpkg", table="two")) == 3


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_text(save, encoding):
    assert read_text(save('name = "Peña"\r\n'.encode(encoding))) == 'name = "Peña"\n'


def test_guessed_columns_read_the_file(save):
    guess = guess_columns(save(CLEAN))
    assert guess == OPTIONS | {"x": "lon", "y": "lat", "crs": "EPSG:4326"}
    wide, sites = save("date,a,b\n2005-07-01,1,2\n"), save("id,lon,lat\na,1,2\nb,3,4\n", "s.csv")
    assert read_stations(wide, sites=sites, **guess_columns(wide, sites)).x.tolist() == [1, 3]
