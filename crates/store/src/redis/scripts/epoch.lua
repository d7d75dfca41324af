-- Sets `epoch`, beginning a new one if Redis has been emptied or is not the process that it was.
local layout_key, epoch_key, leases_key = KEYS[1], KEYS[2], KEYS[3]
local layout, server = ARGV[1], ARGV[2]

local recorded = redis.call('HMGET', epoch_key, 'began', 'server')
local epoch = tonumber(recorded[1])
if not epoch or recorded[2] ~= server then
  epoch = math.max(now, (epoch or 0) + 1)
  redis.call('HSET', epoch_key, 'began', digits(epoch), 'server', server)
  redis.call('SET', layout_key, layout, 'NX')
end

-- A lease is "<expiry> <epoch> <term> <last term in which all clients were published>".
local function parse_lease(record)
  local expiry, lease_epoch, term, published = string.match(record or '0 0 0 0', '(%d+) (%d+) (%d+) (%d+)')
  return tonumber(expiry), tonumber(lease_epoch), tonumber(term), tonumber(published)
end

