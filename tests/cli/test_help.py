import pytest
from typer.testing import CliRunner

from streamd.cli.main import COMMANDS, build_app


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_an_option_without_a_value_shows_no_type(command):
    result = CliRunner().invoke(build_app(), [*command.split(), "--help"])
    assert result.exit_code == 0
    assert "Show this message" in result.output
    assert "<bool>" not in result.output
