-- Entries are put off, not removed, so that they come due again if their taker dies.
local schedule, limit, hold_ms = KEYS[1], ARGV[1], ARGV[2]

local due = redis.call('ZRANGEBYSCORE', schedule, '-inf', digits(now), 'LIMIT', 0, limit)
for _, entry in ipairs(due) do
  redis.call('ZADD', schedule, digits(now + hold_ms * 1000), entry)
end
return due
