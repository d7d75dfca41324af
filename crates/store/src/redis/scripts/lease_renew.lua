local node, duration_ms, published = ARGV[3], ARGV[4], ARGV[5]

local expiry, lease_epoch, term = parse_lease(redis.call('HGET', leases_key, node))
if expiry <= now or lease_epoch ~= epoch then
  term = math.max(now, term + 1)
end
local record = {digits(now + duration_ms * 1000), digits(epoch), digits(term), published}
redis.call('HSET', leases_key, node, table.concat(record, ' '))
return term
