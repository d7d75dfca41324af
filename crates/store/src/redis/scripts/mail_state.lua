return recall(id_of(ARGV[2], ARGV[3]))
