-- A receipt is "<state> <expiry> <sender> <message id>". It leaves the state "pending" once.
local receipts = KEYS[1]

local function open_receipt(token, expiry, name)
  redis.call('HSETNX', receipts, token, 'pending ' .. digits(expiry) .. ' ' .. name)
end

local function close_receipt(token, state)
  local rest = token ~= '' and string.match(redis.call('HGET', receipts, token) or '', '^pending( .*)')
  if rest then
    redis.call('HSET', receipts, token, state .. rest)
  end
end

