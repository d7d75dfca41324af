-- `sent` has each letter's size under a hash of its name, and their sum in "bytes". `timers` has the
-- hashes by when their letters expire.
local sent, timers, letter = KEYS[1], KEYS[2], redis.sha1hex(ARGV[1])

local function refund(name)
  if redis.call('ZREM', timers, name) == 1 then
    local left = redis.call('HINCRBY', sent, 'bytes', -redis.call('HGET', sent, name))
    redis.call('HDEL', sent, name, left == 0 and 'bytes' or name)
  end
end

