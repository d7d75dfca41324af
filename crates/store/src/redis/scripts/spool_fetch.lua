-- Returns {microseconds until the next retry is due, {{position, attempt, event}, ...}}.
local lease_ms, count, budget, nonce = ARGV[6], tonumber(ARGV[7]), tonumber(ARGV[8]), ARGV[9]

-- A cluster client repeats a call whose reply was lost, and that reply's events would be held unseen.
if count > 0 then
  if redis.call('HGET', meta, 'fetch:' .. consumer) == nonce then
    return redis.error_reply('REPEATED the reply to this fetch was lost')
  end
  redis.call('HSET', meta, 'fetch:' .. consumer, nonce)
end

redis.call('ZADD', consumers, digits(now + lease_ms * 1000), consumer)
for _, lapsed in ipairs(redis.call('ZRANGEBYSCORE', consumers, '-inf', digits(now))) do
  dismiss(lapsed)
end

local taken = {}
local function take(entry, attempt)
  local event = entry[2][2]
  taken[#taken + 1] = {tonumber(string.match(entry[1], '%d+')), attempt, event}
  budget = budget - #event
end

for _, id in ipairs(redis.call('ZRANGEBYSCORE', retries, '-inf', digits(now), 'LIMIT', 0, count)) do
  if budget <= 0 then
    break
  end
  redis.call('ZREM', retries, id)
  local entry = redis.call('XCLAIM', events, GROUP, consumer, 0, id)[1]
  if entry then
    take(entry, redis.call('XPENDING', events, GROUP, id, id, 1)[1][4])
  end
end

-- XREADGROUP can only be limited by count, so each read assumes the worst about sizes.
local largest = tonumber(redis.call('HGET', meta, 'largest') or 1)
local drained = false
while #taken < count and budget > 0 and not drained do
  local wanted = math.min(count - #taken, math.ceil(budget / largest))
  local reply = redis.call('XREADGROUP', 'GROUP', GROUP, consumer, 'COUNT', wanted, 'STREAMS', events, '>')
  local entries = reply and reply[1][2] or {}
  for _, entry in ipairs(entries) do
    take(entry, 1)
  end
  drained = #entries < wanted
end
-- This consumer may have used up the ring that was meant for what it leaves behind.
if count > 0 and not drained then
  ring()
end

local due = redis.call('ZRANGE', retries, 0, 0, 'WITHSCORES')[2]
return {due and math.max(due - now, 0) or false, taken}
