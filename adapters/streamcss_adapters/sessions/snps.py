"""Keeps the alleles of a genotype file in a session, so that new files can be matched to them."""

from streamcss_adapters.files.matrix import Matrix
from streamcss_adapters.files.snp import Snp
from streamcss_adapters.storage.database import FilePath
from streamcss_adapters.storage.snps import load_snps, save_snps
from streamcss_adapters.storage.store import Store


async def keep_snps_of(store: Store, source: Matrix | None) -> None:
    if source and source.snps and source.col_labels:
        pairs = zip(source.col_labels, source.snps, strict=True)
        await store.write(save_snps, {label: snp[:6] for label, snp in pairs})


async def read_snps(path: FilePath) -> dict[str, Snp]:
    """By label. Empty if the session is from an earlier release, or not from a genotype file."""
    async with Store(path) as store:
        return {label: Snp(*fields) for label, fields in (await store.read(load_snps)).items()}
