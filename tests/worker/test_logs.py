import json
import logging

from stochstab_worker.logs import JsonFormatter, passwords_in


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
