import re
import shlex
import tomllib

import orjson
import pytest

from app.cli import main
from tests.files.exports import write


@pytest.fixture
def brsl(tmp_path, capsys, monkeypatch):
    """Runs init, and on request the backtest that the plant file's comment gives."""
    monkeypatch.chdir(tmp_path)

    class Run:
        def __init__(self, lines, *flags, status=0, encoding="utf-8"):
            write(tmp_path, lines, encoding=encoding)
            assert main(["init", "export.csv", *flags]) == status, capsys.readouterr().err
            self.text, self.errors = capsys.readouterr()
            if not status:
                plant = tomllib.loads(self.text)
                self.model, self.channels = plant["models"]["plant"], plant["channels"]

        def verdict(self):
            self.predictions()
            page = (tmp_path / "results/report.html").read_text(encoding="utf-8")
            verdict = orjson.loads(re.search(r'id="data">(.*?)</script>', page)[1])["verdict"]
            return " ".join([verdict["headline"], *verdict["points"]])

        def predictions(self):
            (tmp_path / "plant.toml").write_text(self.text, encoding="utf-8")
            assert main(shlex.split(self.text.splitlines()[1])[2:]) == 0
            capsys.readouterr()
            lines = (tmp_path / "results/predictions.jsonl").read_bytes().splitlines()
            return [record for record in map(orjson.loads, lines) if record["status"] == "ok"]

    return Run
