# The second of each read's four lines holds its bases.
NR % 4 == 2 { reads += 1; bases += length($0); gc += gsub(/[GC]/, "") }
END { print "reads,bases,gc"; print reads "," bases "," gc }
