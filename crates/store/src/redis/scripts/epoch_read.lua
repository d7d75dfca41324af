local recorded = redis.call('HMGET', KEYS[1], 'began', 'server')
return recorded[2] == ARGV[1] and tonumber(recorded[1]) or 0
