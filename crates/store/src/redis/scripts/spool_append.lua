-- Each key after `recent` belongs to one batch's source, and holds "<sequence> <events taken>".
-- Each batch's arguments are its sequence, its length, its identity and its events. An event is its
-- record, and then its id if it may be a repeat; `recent` has those ids, by when they are forgotten.
local recent = KEYS[8]
local max_events, max_bytes, memory_ms = tonumber(ARGV[1]), tonumber(ARGV[2]), ARGV[3]

if redis.call('EXISTS', events) == 0 then
  return false
end
local length = redis.call('XLEN', events)
local state = redis.call('HMGET', meta, 'bytes', 'position', 'largest')
local bytes, position = tonumber(state[1] or 0), math.max(tonumber(state[2] or 0), now)
local largest = length > 0 and tonumber(state[3]) or 1

local has_recent = false

-- Returns whether the identity's share has room for the next event.
local function charge(identity, size)
  if identity == '' or (2 * length < max_events and 2 * bytes < max_bytes) then
    return true
  end
  local used = redis.call('HMGET', shares, 'n' .. identity, 'b' .. identity)
  if tonumber(used[1] or 0) >= tonumber(ARGV[4]) or tonumber(used[2] or 0) >= tonumber(ARGV[5]) then
    return false
  end
  redis.call('HSET', shares, digits(position + 1) .. '-0', identity,
    'n' .. identity, (used[1] or 0) + 1, 'b' .. identity, digits((used[2] or 0) + size))
  return true
end

local function append(first, count, identity)
  for i = 0, count - 1 do
    local event, id = ARGV[first + 2 * i], ARGV[first + 2 * i + 1]
    if id == '' or not redis.call('ZSCORE', recent, id) then
      if length >= max_events or bytes + #event > max_bytes or not charge(identity, #event) then
        return i
      end
      length, bytes, position, largest = length + 1, bytes + #event, position + 1, math.max(largest, #event)
      redis.call('XADD', events, digits(position), 'event', event)
      if id ~= '' then
        redis.call('ZADD', recent, digits(now + memory_ms * 1000), id)
        has_recent = true
      end
    end
  end
  return count
end

local answers, at = {}, 6
for source = 9, #KEYS do
  local sequence, count = tonumber(ARGV[at]), tonumber(ARGV[at + 1])
  local last, taken = string.match(redis.call('GET', KEYS[source]) or '-1 0', '(%S+) (%d+)')
  if sequence > tonumber(last) then
    taken = append(at + 3, count, ARGV[at + 2])
    redis.call('SET', KEYS[source], ARGV[at] .. ' ' .. digits(taken), 'PX', memory_ms)
  elseif sequence < tonumber(last) then
    taken = 0
  end
  answers[#answers + 1] = tonumber(taken)
  at = at + 3 + 2 * count
end

redis.call('HSET', meta, 'bytes', digits(bytes), 'position', digits(position), 'largest', largest)
if has_recent then
  redis.call('ZREMRANGEBYSCORE', recent, '-inf', digits(now))
  redis.call('PEXPIRE', recent, memory_ms)
end
ring()
return answers
