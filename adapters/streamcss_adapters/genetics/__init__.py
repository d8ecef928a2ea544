"""Tag SNPs: genotype files, windows along a chromosome, and a selection in each."""
