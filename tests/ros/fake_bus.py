"""A bus without ROS. It passes real serialised messages, TF among them, on a clock of the test's."""

from collections import defaultdict

from dynosim.formats.logs.ros.message_types import encode_message, typestore
from dynosim.ros.bus import Qos


def message_of(kind, content):
    kind = kind.replace("/", "/msg/")
    return typestore(False).deserialize_cdr(encode_message(kind, content, ros1=False), kind)


class FakeBus:
    """`faults` changes a topic's messages on their way, and `delays` holds them back for some seconds."""

    def __init__(self, tf=True, namespace="", **parameters):
        self.time, self.wall_time, self.tf, self.parameters = 0.0, 0.0, tf, parameters
        self.kinds, self.takers, self.sent, self.services = {}, defaultdict(list), defaultdict(list), {}
        self.warnings, self.muted, self.latched = [], set(), set()
        self.faults, self.delays, self.peers, self._held = {}, {}, set(), []
        self.warn, self.info, self.poll = self.warnings.append, lambda _: None, lambda _: None
        self.now, self.wall, self.has = lambda: self.time, lambda: self.wall_time, lambda _: tf
        self.resolve = lambda topic: topic if topic.startswith("/") else f"{namespace}/{topic}"
        self.peer_types = lambda *_: self.peers

    def parameter(self, name, default):
        return self.parameters.get(name, default)

    def advertise(self, topic, kind, qos=None):
        assert self.kinds.setdefault(topic, kind) == kind
        self.latched |= {topic} if qos is Qos.LATCHED else set()

    def subscribe(self, topic, kind, take, qos=None):
        assert self.kinds.setdefault(topic, kind) == kind
        self.takers[topic].append(take)
        if topic in self.latched and self.sent[topic] and topic not in self.muted:
            take(self.sent[topic][-1])

    def close(self, topic):
        del self.kinds[topic]
        self.takers[topic].clear()

    def serve(self, name, kind, answer):
        self.services[name] = answer

    def subscriber_count(self, topic):
        return 1

    def publish(self, topic, content):
        self.sent[topic].append(message := message_of(self.kinds[topic], content))
        self.faults.get(topic, lambda _: None)(message)
        if self.delays.get(topic):
            self._held.append((self.wall_time + self.delays[topic], topic, message))
        else:
            self.deliver(topic, message)

    def deliver(self, topic, message):
        for take in self.takers[topic] * (topic not in self.muted):
            try:
                take(message)
            except ValueError as fault:
                self.warn(f"{topic}: {fault}")

    def advance(self, seconds):
        self.time, self.wall_time = self.time + seconds, self.wall_time + seconds

    def release(self):
        """Deliver the delayed messages that are due."""
        held, self._held = self._held, [entry for entry in self._held if entry[0] > self.wall_time + 1e-9]
        for due, topic, message in held:
            if due <= self.wall_time + 1e-9:
                self.deliver(topic, message)
