local changes, service, state = KEYS[1], ARGV[1], ARGV[2]

local record = redis.call('HGET', changes, service)
if record then
  redis.call('HSET', changes, service, state .. string.match(record, ' .*'))
end
