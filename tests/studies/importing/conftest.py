import pytest

from mpird.cli.main import main


@pytest.fixture
def imported(tmp_path):
    """Runs `mpird import` on a text, and gives the model's path."""

    def run(text, *options):
        (tmp_path / "source.xml").write_bytes(text if isinstance(text, bytes) else text.encode())
        words = ["import", str(tmp_path / "source.xml"), "-o", str(tmp_path / "model.toml"), "--overwrite", *options]
        assert main(words) == 0
        return tmp_path / "model.toml"

    return run


@pytest.fixture
def refusal(tmp_path, capsys):
    """The same for a text that must be refused, giving the message."""

    def run(text, *options):
        (tmp_path / "bad.xml").write_bytes(text if isinstance(text, bytes) else text.encode())
        capsys.readouterr()
        assert main(["import", str(tmp_path / "bad.xml"), "-o", str(tmp_path / "bad.toml"), *options]) == 2
        assert not (tmp_path / "bad.toml").exists()
        message = capsys.readouterr().err
        assert message.count("\n") == 1
        return message

    return run
