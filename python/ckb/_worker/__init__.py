"""Runs Python stages. The binary embeds these files and unpacks them as a package of another name,
so they import each other relatively, and a stage needs no installed ckb."""
