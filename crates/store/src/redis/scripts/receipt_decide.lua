-- Returns {state, milliseconds until it expires, "<sender> <message id>"}.
local token = ARGV[1]

local state, expiry, name = string.match(redis.call('HGET', receipts, token) or '', '^(%a+) (%d+) (.*)')
if not state then
  return false
end
if state == 'pending' and tonumber(expiry) <= now then
  state = 'expired'
  close_receipt(token, state)
end
return {state, math.max(math.ceil((expiry - now) / 1000), 0), name}
