close_receipt(ARGV[1], 'delivered')
