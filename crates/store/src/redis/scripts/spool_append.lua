-- Each batch's arguments are its source, its sequence, its length, its identity and its events. An event
-- is its record, and then its id if it may be a repeat; `recent` has those ids, by when they are forgotten.
--
-- `sources` has each source's last "<sequence> <events taken>". A field cannot expire, so the whole hash
-- is written to for one span of memory, and then read for another as `old_sources`.
local recent, sources, old_sources = KEYS[8], KEYS[9], KEYS[10]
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

local left_ms = redis.call('PTTL', sources)
if left_ms >= 0 and left_ms < tonumber(memory_ms) then
  redis.call('UNLINK', old_sources)
  redis.call('RENAME', sources, old_sources)
end

local starts, names, at = {}, {}, 6
while at <= #ARGV do
  starts[#starts + 1], names[#names + 1] = at, ARGV[at]
  at = at + 4 + 2 * ARGV[at + 2]
end

local answers, written = {}, {}
-- A Lua call takes only some thousands of arguments.
for first = 1, #names, 1000 do
  local last, changes = math.min(first + 999, #names), {}
  local marks = redis.call('HMGET', sources, unpack(names, first, last))
  local old_marks = redis.call('HMGET', old_sources, unpack(names, first, last))
  for batch = first, last do
    local source, sequence, count, identity = unpack(ARGV, starts[batch], starts[batch] + 3)
    local mark = written[source] or marks[batch - first + 1] or old_marks[batch - first + 1]
    local latest, taken = string.match(mark or '-1 0', '(%S+) (%d+)')
    local lead = sequence - latest
    if lead > 0 then
      taken = append(starts[batch] + 4, tonumber(count), identity)
      written[source] = sequence .. ' ' .. digits(taken)
      changes[#changes + 1], changes[#changes + 2] = source, written[source]
    end
    answers[batch] = lead < 0 and 0 or tonumber(taken)
  end
  if #changes > 0 then
    redis.call('HSET', sources, unpack(changes))
    redis.call('PEXPIRE', sources, digits(2 * memory_ms), 'NX')
  end
end

redis.call('HSET', meta, 'bytes', digits(bytes), 'position', digits(position), 'largest', largest)
if has_recent then
  redis.call('ZREMRANGEBYSCORE', recent, '-inf', digits(now))
  redis.call('PEXPIRE', recent, memory_ms)
end
ring()
return answers
