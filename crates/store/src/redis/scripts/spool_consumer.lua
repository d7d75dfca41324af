-- Who holds an event, and how often it has been tried, is in the group's pending list. An event
-- that waits for another attempt is held by WAITING, and `retries` has the time at which it is due.
local consumer, max_attempts = ARGV[1], tonumber(ARGV[2])
local max_events, max_bytes, consumer_gone = tonumber(ARGV[3]), tonumber(ARGV[4]), ARGV[5]
local WAITING = 'waiting'

if redis.call('EXISTS', events) == 0 then
  return false
end

local has_shares = redis.call('EXISTS', shares) == 1

local function refund(id, size)
  local identity = has_shares and redis.call('HGET', shares, id)
  if identity then
    redis.call('HDEL', shares, id)
    redis.call('HINCRBY', shares, 'b' .. identity, -size)
    if redis.call('HINCRBY', shares, 'n' .. identity, -1) == 0 then
      redis.call('HDEL', shares, 'n' .. identity, 'b' .. identity)
    end
  end
end

local function remove(ids, sizes)
  local excuses, bytes = {}, 0
  for index, id in ipairs(ids) do
    excuses[index] = 'excused:' .. id
    if redis.call('XDEL', events, id) == 1 then
      bytes = bytes + sizes[index]
      refund(id, sizes[index])
    end
  end
  redis.call('HINCRBY', meta, 'bytes', digits(-bytes))
  -- A Lua call takes only some thousands of arguments.
  for first = 1, #ids, 1000 do
    local last = math.min(first + 999, #ids)
    redis.call('XACK', events, GROUP, unpack(ids, first, last))
    redis.call('ZREM', retries, unpack(ids, first, last))
    redis.call('HDEL', meta, unpack(excuses, first, last))
  end
end

local function bury(id, attempts, reason)
  local event = redis.call('XRANGE', events, id, id)[1][2][2]
  remove({id}, {#event})
  redis.call('XADD', dead, '*', 'event', event, 'attempts', attempts, 'reason', reason)
  local bytes = redis.call('HINCRBY', meta, 'dead_bytes', #event)
  while redis.call('XLEN', dead) > max_events or bytes > max_bytes do
    local oldest = redis.call('XRANGE', dead, '-', '+', 'COUNT', 1)[1]
    if not oldest then
      redis.call('HDEL', meta, 'dead_bytes')
      break
    end
    redis.call('XDEL', dead, oldest[1])
    bytes = redis.call('HINCRBY', meta, 'dead_bytes', -#oldest[2][2])
  end
end

-- `pending` is a row of XPENDING. Without a reason, the attempt is excused.
local function put_back(pending, due, reason)
  local id, attempts = pending[1], pending[4]
  if not reason then
    redis.call('HINCRBY', meta, 'excused:' .. id, 1)
  elseif attempts - (redis.call('HGET', meta, 'excused:' .. id) or 0) >= max_attempts then
    return bury(id, attempts, reason)
  end
  redis.call('XCLAIM', events, GROUP, WAITING, 0, id, 'JUSTID')
  redis.call('ZADD', retries, digits(due), id)
  ring()
end

local function dismiss(name)
  local reason = consumer_gone
  repeat
    local held = redis.call('XPENDING', events, GROUP, '-', '+', 1000, name)
    for _, pending in ipairs(held) do
      put_back(pending, 0, reason)
      reason = nil
    end
  until #held < 1000
  redis.call('XGROUP', 'DELCONSUMER', events, GROUP, name)
  redis.call('ZREM', consumers, name)
  redis.call('HDEL', meta, 'fetch:' .. name)
end

