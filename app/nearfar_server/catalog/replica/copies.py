"""A worker's copy of one resource: loading it, and applying the writes that came later."""

from typing import Any

from nearfar_server.catalog.collection.base import UNERASED_SINCE, Collection
from nearfar_server.catalog.collection.log import LOG_END, log_prefix, logged_in
from nearfar_server.catalog.collection.stored_parts import IMMUTABLE_LABELS
from nearfar_server.catalog.registry import KINDS
from nearfar_server.catalog.resource import Context, Resource
from nearfar_server.storage import Reader, ReadTransaction, Record


class Copy:
    def __init__(self, resource: Resource[Any], fingerprints: list[str], parsed: dict[str, Any]):
        self.resource, self._fingerprints, self._parsed = resource, fingerprints, parsed
        self._log_end = resource.record.document.get(LOG_END, 0)
        self._removed_bytes = 0
        self.has_old_segments = False
        """Whether the owner has sealed or merged parts since the load. The items are the same."""

    @classmethod
    def load(
        cls, name: str, reader: Reader, context: Context, earlier: "Copy | None"
    ) -> "Copy | None":
        """None if there is no such resource for a worker to hold.

        Files that an `earlier` copy has read are not read again.
        """
        with reader.transaction() as stored:
            if (record := stored.record(name)) is None:
                return None
            resource = KINDS[record.kind](context, record)
            if not resource.is_replicated:
                return None
            fingerprints = _segment_fingerprints(stored, record)
            contents = stored.contents(
                stored.bundles(record.id), earlier._parsed if earlier else {}
            )
        resource.load(contents)
        return cls(resource, fingerprints, contents.parsed)

    def catch_up(self, reader: Reader) -> bool:
        """Apply the new entries of the log. False if that is not enough, and a load is needed:
        the record has changed, as it does with every build job, or a checkpoint has dropped entries
        that were not yet applied."""
        resource = self.resource
        with reader.transaction() as stored:
            record = stored.record(resource.name)
            if record is None or _as_queries_see(record) != _as_queries_see(resource.record):
                return False
            if not isinstance(resource, Collection):
                return True
            entries, end = dict[str, Any](), resource.log.next
            while entry := stored.bundles(record.id, log_prefix(end)):
                entries |= entry
                end += 1
            if end < (log_end := record.document.get(LOG_END, 0)):
                return False
            if log_end != self._log_end:  # Let go of the files that a checkpoint has removed.
                files, self._log_end = stored.files(record.id), log_end
                self._forget_all_but(files)
            self.has_old_segments = _segment_fingerprints(stored, record) != self._fingerprints
            contents = stored.contents(entries, {})
        if entries:
            resource.replay(contents, [kind for _, kind in logged_in(entries)])
            self._parsed = self._parsed | contents.parsed
        return True

    def _forget_all_but(self, files: set[str]) -> None:
        """The owner no longer counts the other files, but this copy still has them mapped."""
        self._removed_bytes += sum(
            one.size for file, one in self._parsed.items() if file not in files
        )
        self._parsed = {file: one for file, one in self._parsed.items() if file in files}
        context = self.resource.context
        context.memory.count_while_alive(self.resource, self._removed_bytes // context.workers)


def _segment_fingerprints(stored: ReadTransaction, record: Record) -> list[str]:
    return [stored.fingerprint(record.id, pattern) for pattern in IMMUTABLE_LABELS]


def _as_queries_see(record: Record) -> Record:
    return record.with_entries({LOG_END: None, UNERASED_SINCE: None})
