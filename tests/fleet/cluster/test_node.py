import socket

import pytest
from click.testing import CliRunner
from venom_fleet.cli.main import main

TOKEN = "0123456789abcdef"


@pytest.mark.parametrize(
    ("token", "arguments", "code", "words"),
    [
        (None, "--head", 1, "RAY_AUTH_TOKEN must hold a secret"),
        ("short", "--head", 1, "RAY_AUTH_TOKEN must hold a secret"),
        (TOKEN, "", 2, "either --head or --join"),
        (TOKEN, "--head --host 0.0.0.0", 1, "this machine's own name"),
        (TOKEN, "--head --port {port}", 1, "cannot listen on 127.0.0.1"),
        (TOKEN, "--join 127.0.0.1", 1, "host:port"),
        (TOKEN, "--join 127.0.0.1:{port}", 1, "No Ray head answers"),
    ],
)
def test_a_node_that_cannot_be_safe_or_useful_is_not_started(tmp_path, token, arguments, code, words):
    with socket.socket() as taken:
        taken.bind(("127.0.0.1", 0))
        command = ["--home", str(tmp_path), "node", *arguments.format(port=taken.getsockname()[1]).split()]
        variables = {"RAY_AUTH_TOKEN": token, "RAY_AUTH_TOKEN_PATH": None, "VENOM_FLEET_PATIENCE_S": "0"}
        result = CliRunner().invoke(main, command, env=variables)
    assert result.exit_code == code and words in result.stderr
