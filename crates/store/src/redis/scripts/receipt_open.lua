open_receipt(ARGV[1], now + ARGV[2] * 1000, ARGV[3])
