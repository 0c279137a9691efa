import polars as pl
import pytest
import xlsxwriter

import jaxflood as jf
from jaxflood.errors import InputError
from jaxflood.readers.formats import source


@pytest.fixture
def hazard():
    return pl.DataFrame(
        {
            "year": [1, 1, 2, 1],
            "event_id": [10, 10, 20, 11],
            "risk_id": [7, 8, 7, 9],
            "probability": [0.07, 0.5, 1.0, 0.125],
            "alpha": [1.0, 2.0, 0.5, 3.0],
            "beta": [3.0, 2.0, 1.5, 1.0],
        }
    )


@pytest.fixture
def portfolio():
    return pl.DataFrame(
        {"risk_id": [9, 7, 8, 6], "value": [1234567.5, 250000, 0, 1.234], "subrisks": [12, 1, 2, 1]}
    )


@pytest.fixture
def clean():
    """What `read` gives for `hazard` and `portfolio`."""
    return {
        "year": ["1", "1", "2", "1"],
        "event": ["10", "10", "20", "11"],
        "risk_id": ["7", "8", "7", "9"],
        "probability": [0.07, 0.5, 1.0, 0.125],
        "value": [250000, 0, 250000, 1234567.5],
        "subrisks": [1, 2, 1, 12],
        "damage_mean": [0.25, 0.5, 0.25, 0.75],
        "spread": [1 / 5, 1 / 5, 1 / 3, 1 / 5],
    }


@pytest.fixture(scope="session")
def load():
    return lambda *tables, **options: jf.load(*tables, years=10, **options)


@pytest.fixture(scope="session")
def read(load):
    """Everything in a model's batches, as lists by row."""

    def read(*tables, **options):
        model, frames = load(*tables, **options), []
        names = ["probability", "value", "subrisks", "damage_mean", "spread"]
        names += ["deductible", "limit"] * model.net
        for batch in model.batches():
            assert batch.cells.is_unique().all()
            losses = batch.losses
            fields = vars(losses)
            if model.net:
                (rule,) = losses.tiers.rules
                fields = vars(losses.gross) | rule._asdict()
            columns = [pl.Series(name, fields[name]) for name in names]
            risks = model.portfolio["risk_id"][batch.risk]
            frames.append(batch.cells[batch.cell].with_columns(risks, *columns))
        if not frames:
            assert "has no rows" in " ".join(model.warnings)
            return {name: [] for name in names}
        return pl.concat(frames).to_dict(as_series=False)

    return read


@pytest.fixture(scope="session")
def refusal(read):
    def refusal(*tables, **options):
        with pytest.raises(InputError) as caught:
            read(*tables, **options)
        return str(caught.value)

    return refusal


@pytest.fixture
def save(tmp_path):
    """Write text, bytes, a frame, or a workbook given as rows by sheet."""

    def save(name, content):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, pl.DataFrame) and path.suffix == ".xlsx":
            content = {"Data": [content.columns, *content.rows()]}
        if isinstance(content, dict):
            with xlsxwriter.Workbook(path) as book:
                for title, rows in content.items():
                    sheet = book.add_worksheet(title)
                    for i, row in enumerate(rows):
                        for j, cell in enumerate(row):
                            if cell == "#N/A":
                                sheet.write_formula(i, j, "=NA()", None, cell)
                            else:
                                sheet.write(i, j, cell)
        elif isinstance(content, pl.DataFrame):
            (content.write_parquet if path.suffix == ".parquet" else content.write_csv)(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr(source, "BATCH_ROWS", 3)
