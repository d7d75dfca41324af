-- Returns {{0 for stored, 1 for repeated or 2 for full, ...}, the identity's routes, its letters}.
local max_letters, max_bytes = tonumber(ARGV[2]), tonumber(ARGV[3])

-- Returns the mailbox's length and bytes with one more letter, if it has room for it.
local function make_room(instance, size)
  repeat
    local used = redis.call('HMGET', mail, 'n' .. instance, 'b' .. instance)
    local length, bytes = (used[1] or 0) + 1, (used[2] or 0) + size
    if length <= max_letters and bytes <= max_bytes then
      return length, bytes
    end
  until not clear_expired()
end

local last = math.max(tonumber(redis.call('HGET', mail, 'last') or 0), now)

local function deposit(instance, via_identity, name, ttl_ms, token, letter)
  local id, identity_id = id_of(instance, name), via_identity == '1' and instance ~= '' and id_of('', name)
  if recall(id) or (identity_id and (recall(identity_id) or 'spread') ~= 'spread') then
    return 1
  end
  local length, bytes = make_room(instance, #letter)
  if not length then
    return 2
  end
  last = last + 1
  local position, expiry = digits(last), now + ttl_ms * 1000
  local due = digits(expiry)
  redis.call('HSET', mail, 'l' .. position, letter, 'm' .. position, table.concat({digits(#letter), due, token, id}, ' '),
    'n' .. instance, digits(length), 'b' .. instance, digits(bytes), 'i' .. id, 'waiting', 'last', position)
  redis.call('ZADD', order, '0', instance .. '\1' .. position)
  redis.call('ZADD', timers, due, 'l' .. position, due, 'i' .. id)
  if identity_id then
    remember(identity_id, 'spread', math.min(expiry, now + id_memory))
  end
  if token ~= '' then
    open_receipt(token, expiry, name)
  end
  return 0
end

local placements = {}
for at = 4, #ARGV, 6 do
  placements[#placements + 1] = deposit(unpack(ARGV, at, at + 5))
end
clear_expired()
expire_keys()
return {placements, redis.call('HGETALL', routes), redis.call('ZCARD', order)}
