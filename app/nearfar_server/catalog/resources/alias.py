"""A second name for a resource, which can be switched to another in one step."""

from typing import Any

from pydantic import Field

from nearfar_server.catalog.resource import Resource, Schema, Size
from nearfar_server.storage import Contents


class AliasConfig(Schema):
    """What an alias points to."""

    target: str = Field(examples=["films-2"])
    """The name of an existing index, set collection, filter or embedder, but not of an alias."""


class Alias(Resource[AliasConfig]):
    kind, noun, schema = "aliases", "alias", AliasConfig

    def load(self, stored: Contents) -> None:
        """Its record is all that it has."""

    @property
    def size(self) -> Size:
        return Size()

    @property
    def needs(self) -> str:
        return self.config.target

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"count": 0, "memory_bytes": 0}

    def switch(self, config: AliasConfig) -> None:
        record = self.record._replace(document={**self.record.document, "config": dict(config)})
        self.context.store.commit(record)
        self.record, self.config = record, config
