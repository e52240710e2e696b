"""What the server counts, for Prometheus."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.02, 0.03, 0.04, 0.06, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)


class Metrics:
    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self.latency = self._histogram("frame_latency", "From a frame's arrival to its result.")
        self.solve = self._histogram("solve", "Time in the solver, for a frame.")
        self.store = self._histogram("store", "Time to put a frame on the disk.")
        self.stored = self._counter("frames_stored", "Frames put on the disk.")
        self.done = self._counter("frames_done", "Frames reconstructed.")
        self.failed = self._counter("frames_failed", "Frames on which the solver failed.")
        self.replayed = self._counter("frames_replayed", "Frames solved again to restore a state.")
        self.behind = self._counter("frames_behind", "Frames of sessions that had fallen behind.")
        self.lowered = self._counter("frames_effort_lowered", "Frames solved with less effort, to keep a lag.")
        self.together = self._counter("frames_solved_together", "Frames solved with others, to keep a lag.")
        self.tried_again = self._counter("frames_tried_again", "Solves lost with a worker, or for want of memory.")
        self.hook = self._histogram("hook", "Time in the hook, for a frame.")
        self.hook_calls = self._counter("hook_frames", "Frames offered to the hook.", "status")
        self.refused = self._counter("requests_refused", "Requests answered with an error.", "status")
        self.queue_depth = self.gauge("queue_depth", "Frames that are stored and have no result yet.")
        self.sessions = self.gauge("sessions", "Sessions in the store.")
        self.live_sessions = self.gauge("live_sessions", "Sessions in memory.")
        self.sessions_behind = self.gauge("sessions_behind", "Sessions whose images are late.")
        self.memory_budget = self.gauge("memory_budget_bytes", "The memory that solving may take.")
        self.memory_reserved = self.gauge("memory_reserved_bytes", "What sessions and jobs hold of that.")
        self.memory_waiting = self.gauge("memory_waiting", "Sessions and jobs that wait for memory.")
        self.buffered_bytes = self.gauge("buffered_bytes", "Bytes of request bodies that are not stored yet.")
        self.subscribers = self.gauge("subscribers", "Open streams of results.")

    def _histogram(self, name: str, text: str) -> Histogram:
        return Histogram(f"sblmri_{name}_seconds", text, buckets=_SECONDS, registry=self.registry)

    def _counter(self, name: str, text: str, *labels: str) -> Counter:
        return Counter(f"sblmri_{name}", text, labels, registry=self.registry)

    def gauge(self, name: str, text: str) -> Gauge:
        return Gauge(f"sblmri_{name}", text, registry=self.registry)
