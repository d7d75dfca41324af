-- A change is "<state> <the service as the device spelled it>".
local changes, service, record, life_ms = KEYS[1], ARGV[1], ARGV[2], ARGV[3]

redis.call('HSET', changes, service, record)
redis.call('PEXPIRE', changes, life_ms)
