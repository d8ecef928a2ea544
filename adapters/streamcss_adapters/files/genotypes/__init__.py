"""Genotype files, each read by its own format's rules: HapMap, VCF and PLINK."""

from streamcss_adapters.files.genotypes.formats import holds_genotypes, read_if_genotypes

__all__ = ["holds_genotypes", "read_if_genotypes"]
