-- A replica refuses this even when it writes nothing, so a demoted primary gives itself away.
local rows = {}
local leases = redis.call('HGETALL', leases_key)
for i = 1, #leases, 2 do
  local expiry, lease_epoch, term, published = parse_lease(leases[i + 1])
  rows[#rows + 1] = {leases[i], expiry - now, (lease_epoch == epoch and published == term) and 1 or 0}
end
return {epoch, math.max(now - epoch, 0), rows}
