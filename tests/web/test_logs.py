import json
import logging

from equivar.web.program import JsonFormatter


def test_a_record_is_one_json_line_with_its_extra_fields():
    record = logging.makeLogRecord({"msg": "two\n%s", "args": ("lines",), "der": "pv1"})
    record.levelname, record.created = "WARNING", 0
    (line,) = JsonFormatter("grid").format(record).splitlines()
    assert json.loads(line) == {
        "time": "1970-01-01T00:00:00.000+00:00",
        "level": "warning",
        "service": "grid",
        "message": "two\nlines",
        "der": "pv1",
    }
