local size, expiry, most = tonumber(ARGV[2]), now + ARGV[3] * 1000, tonumber(ARGV[4])

for _, expired in ipairs(redis.call('ZRANGEBYSCORE', timers, '-inf', digits(now), 'LIMIT', 0, 500)) do
  refund(expired)
end
if redis.call('HEXISTS', sent, letter) == 1 then
  return 1
end
if (redis.call('HGET', sent, 'bytes') or 0) + size > most then
  return 0
end
redis.call('HSET', sent, letter, size)
redis.call('HINCRBY', sent, 'bytes', size)
redis.call('ZADD', timers, digits(expiry), letter)
local last = digits(math.ceil(redis.call('ZRANGE', timers, -1, -1, 'WITHSCORES')[2] / 1000) + 1)
redis.call('PEXPIREAT', sent, last)
redis.call('PEXPIREAT', timers, last)
return 1
