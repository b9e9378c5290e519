"""The language model against a server on loopback that fails in the ways that real servers do."""

import json
import math
import threading
import time
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, HTTPServer, ThreadingHTTPServer
from types import SimpleNamespace

import pytest

from dynosim import DynosimWarning, InputError, LanguageModel, SceneGraph, tell
from dynosim.scene import language_model

GONE = json.dumps({"changes": [{"action": "removed", "object": "mug"}]})
KEY = "made-up-key"


def answer(content):
    return 200, {"choices": [{"message": {"content": content}}]}, {}


RATES = answer('{"seconds": {"mug": null, "bed": 0}}')


@pytest.fixture
def server(monkeypatch):
    """`server.tell(reply, ...)` tells a sentence, and answers each request with a status, a body and headers."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            mock.asked.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            status, body, headers = mock.replies.pop(0)
            self.send_response(status)
            for header in headers.items():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write((body if isinstance(body, str) else json.dumps(body)).encode())

        def log_message(self, *_):
            pass

    def tell_sentence(*replies):
        mock.replies = list(replies)
        model = LanguageModel(f"http://127.0.0.1:{http.server_port}/v1", "m", KEY)
        return tell(mock.graph, "The mug broke", language_model=model)

    objects = [{"id": label, "label": label, "position": [0, 0, 0]} for label in ("mug", "bed")]
    mock = SimpleNamespace(
        asked=[], waits=[], tell=tell_sentence, graph=SceneGraph.model_validate({"objects": objects})
    )
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(
        language_model, "time", SimpleNamespace(sleep=mock.waits.append, monotonic=time.monotonic, time=lambda: 1e9)
    )
    with HTTPServer(("127.0.0.1", 0), Handler) as http:
        threading.Thread(target=http.serve_forever, args=(0.005,), daemon=True).start()
        yield mock
        http.shutdown()


def labels(server):
    return [obj.label for obj in server.graph.objects]


@pytest.mark.parametrize(
    ("status", "body"),
    [
        (401, {"error": {"message": f"no such\nmodel for {KEY}", "code": "x"}}),
        (404, {"error": "no such model"}),
        (400, [{"error": {"message": "no such model"}}]),
        (422, {"detail": "no such model"}),
        (502, "<html><h1>no such \x1bmodel</h1></html>"),
        (200, {"error": {"message": "no such model"}}),
    ],
)
def test_the_servers_own_error_is_shown_without_the_key(server, status, body):
    with pytest.raises(InputError, match=r"\(no such model( for \*\*\*)?\)"):
        server.tell((status, body, {}))
    assert (len(server.asked), labels(server)) == (1, ["mug", "bed"])


def test_a_busy_server_is_waited_for_as_long_as_it_asks(server):
    date = formatdate(1e9 + 7, usegmt=True)
    server.tell((429, "", {"Retry-After": "2"}), (503, "", {"Retry-After": date}), (503, "", {}), answer(GONE), RATES)
    assert (server.waits, labels(server), server.graph.decay_rates) == ([2, 7, 2], ["bed"], {"bed": 0})


def test_the_retries_and_the_waiting_are_bounded(server):
    with pytest.raises(InputError, match=r"429 \(slow down\); it was asked 4 times"):
        server.tell(*[(429, {"error": "slow down"}, {"Retry-After": "soon"})] * 9)
    assert server.waits == [0.5, 1, 2]
    with pytest.raises(InputError, match="try again in 3600 s"):
        server.tell((503, "", {"Retry-After": "3600"}))
    assert (len(server.waits), len(server.asked)) == (3, 5)


def test_a_refused_temperature_is_left_out_from_then_on(server):
    refusal = 400, {"error": {"message": "Unsupported value: 'temperature' does not support 0"}}, {}
    server.tell(refusal, answer(GONE), RATES)
    assert ["temperature" in request for request in server.asked] == [True, False, False]
    with pytest.raises(InputError, match="Unsupported value"):
        server.tell(refusal, refusal)


@pytest.mark.parametrize(
    "content",
    [
        '<think>Perhaps {"changes": []}? No.</think>\n' + GONE,
        'Perhaps {"changes": []}? No.</think>' + GONE,
        f"For {{object}}: ```json\n{GONE}\n``` and no {{more}}",
        [{"type": "thinking", "thinking": "{}"}, {"type": "text", "text": GONE}],
    ],
)
def test_only_the_answer_is_read(server, content):
    server.tell(answer(content), RATES)
    assert labels(server) == ["bed"]


def test_a_truncated_think_block_is_not_an_answer(server):
    with pytest.raises(InputError, match="not the JSON"):
        server.tell(answer(f"<think>It could be {GONE}, but"))


def test_null_changes_are_none(server):
    assert "a question" in server.tell(answer('{"changes": null, "reason": "a question"}')).reason


@pytest.mark.parametrize("failure", [(500, "", {}), answer("I cannot say"), answer('{"seconds": {"bed": -1}}')])
def test_a_sentence_is_applied_despite_a_failed_request_for_decay_rates(server, failure):
    with pytest.warns(DynosimWarning, match="default decay rates"):
        told = server.tell(answer(GONE), failure)
    assert (len(told.changes), labels(server), server.graph.decay_rates) == (1, ["bed"], {})


@pytest.fixture
def endpoint(monkeypatch):
    """A server on loopback that gives the replies in its list, in turn."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            server.asked.append(
                (self.path, self.headers["Authorization"], self.rfile.read(int(self.headers["Content-Length"])))
            )
            reply = server.replies.pop(0)
            if reply == "slow":
                return time.sleep(1)
            self.send_response(reply if isinstance(reply, int) else 200)
            self.send_header("Location", "/elsewhere")
            self.end_headers()
            self.wfile.write(json.dumps({"choices": [{"message": {"content": reply}}]}).encode())
            return None

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.asked, server.url = [], f"http://127.0.0.1:{server.server_port}/v1"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def test_a_language_model_reads_the_sentence_and_gives_decay_rates(home, endpoint):
    moved = {"action": "moved", "object": "mug", "target_room": "bedroom", "source_room": None}
    endpoint.replies = [f"```json\n{json.dumps({'changes': [moved]})}\n```", '{"seconds": {"mug": 60, "bed": 0}}']
    assert (
        tell(home, "Le mug est dans la chambre", language_model=LanguageModel(endpoint.url, "m", "key")).summary
        == "mug moved from kitchen to bedroom"
    )
    assert endpoint.asked[0][:2] == ("/v1/chat/completions", "Bearer key")
    assert home.decay_rates == {"mug": math.log(3) / 60, "bed": 0}


@pytest.mark.parametrize(
    ("reply", "message"),
    [
        ("Sure!", "not the JSON"),
        ('{"changes": [{"action": "ate", "object": "mug"}]}', "unusable"),
        (500, "answered 500"),
        (302, "answered 302"),
        ("slow", "within 0.3 s"),
    ],
)
def test_a_bad_reply_changes_nothing(home, endpoint, reply, message):
    endpoint.replies = [reply]
    with pytest.raises(InputError, match=message):
        tell(
            home,
            "I ate the banana",
            language_model=LanguageModel(endpoint.url, "m", timeout=0.3 if reply == "slow" else 30),
        )
    assert not home.changes
