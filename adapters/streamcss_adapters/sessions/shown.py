"""A run, with all that goes with it wherever it is shown."""

from typing import NamedTuple

from streamcss_adapters.sessions.cautions import cautions_of
from streamcss_adapters.sessions.history import History
from streamcss_adapters.signs import Signs
from streamcss_adapters.storage.database import FilePath
from streamcss_adapters.storage.signs import load_signs
from streamcss_adapters.storage.store import Store


class Shown(NamedTuple):
    history: History
    signs: Signs  # of the readings that are bounds
    cautions: list[str]

    @classmethod
    async def load(cls, store: Store, run: int | None) -> "Shown":
        history = await History.load(store, run)
        return cls(history, history.signs, await cautions_of(history))

    @classmethod
    async def read(cls, path: FilePath, run: int | None) -> "Shown":
        async with Store(path) as store:
            return await cls.load(store, run)


async def bounds_in(store: Store) -> Signs:
    return {cell: sign for cell, sign in (await store.read(load_signs)).items() if sign}
