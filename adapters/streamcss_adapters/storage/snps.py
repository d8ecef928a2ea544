"""The SNPs behind a session's columns. Call these within a transaction."""

import json

from streamcss_adapters.storage.database import Database
from streamcss_adapters.storage.events import log

# For each label: the id, chromosome, position, counted and other allele, and whether that is REF.
StoredSnps = dict[str, tuple[str, str, int, str, str, bool]]


async def load_snps(database: Database) -> StoredSnps:
    """Each event has only the SNPs that were new or different then."""
    snps: StoredSnps = {}
    try:
        for (data,) in await database.query(
            "SELECT data FROM events WHERE event = 'snps' ORDER BY id"
        ):
            for label, fields in json.loads(data)["snps"].items():
                name, chromosome, at, counted, other, is_ref = fields
                alleles = str(counted), str(other), bool(is_ref)
                snps[label] = str(name), str(chromosome), int(at), *alleles
    except (AttributeError, KeyError, OverflowError, TypeError, ValueError):
        raise database.error("it is damaged: the alleles of its SNPs cannot be read") from None
    return snps


async def save_snps(database: Database, snps: StoredSnps) -> None:
    stored = await load_snps(database)
    if changes := {label: snp for label, snp in snps.items() if stored.get(label) != snp}:
        await log(database, None, "snps", snps=changes)
