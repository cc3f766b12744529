import json
import logging
import os
import pty
import subprocess
import sys

from stochstab_worker.connections.clients import passwords_in
from stochstab_worker.logs import JsonFormatter


def test_a_record_is_one_line_of_json_whatever_its_text():
    record = logging.makeLogRecord({"msg": "a\nb", "path": "/\r\n\x1b[31m\u2028", "status": 404})
    line = JsonFormatter().format(record)
    assert line.isascii()
    assert line.isprintable()
    assert json.loads(line).items() >= {"message": "a\nb", "path": record.path, "status": 404}.items()


def test_secrets_are_blanked_in_messages_fields_and_tracebacks():
    url = "redis://:p%22ss@host?password=other"
    error = ConnectionError(f'{url} refused p"ss')
    record = logging.makeLogRecord({"msg": url, "cause": str(error), "exc_info": (type(error), error, None)})
    line = json.loads(JsonFormatter(passwords_in(url)).format(record))
    assert line["message"] == "redis://:***@host?password=***"
    assert line["cause"] == "redis://:***@host?password=*** refused ***"
    assert line["traceback"] == f"ConnectionError: {line['cause']}"


def test_a_terminal_gets_one_plain_line_without_secrets():
    ours, theirs = pty.openpty()
    code = (
        "import logging; from stochstab_worker import logs; logs.configure('info', ['hunter2']);"
        "logging.warning('Request', extra={'path': '/hunter2\\n\\x1b[31m', 'status': 404})"
    )
    subprocess.run([sys.executable, "-c", code], stderr=theirs, check=True)
    line = os.read(ours, 999).decode()
    os.close(ours)
    os.close(theirs)
    assert line[len("12:00:00") :] == " warning Request path=/***\\n\\x1b[31m status=404\r\n"
