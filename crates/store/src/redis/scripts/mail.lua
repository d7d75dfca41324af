-- All of an identity's mailboxes. A bare identity's has the instance ''.
--
-- `mail` has  l<position>  a letter              n<instance>  a mailbox's length
--             m<position>  its facts             b<instance>  its bytes
--             i<id>        what became of an id  last         the last position
-- where the facts are "<size> <expiry> <receipt token> <id>", and an id is "<instance>\1<hash>".
-- `order` has "<instance>\1<position>", and `timers` has l<position> and i<id> by when they go.
local mail, order, timers, routes = unpack(KEYS, 2, 5)
local id_memory = ARGV[1] * 1000

local function id_of(instance, name)
  return instance .. '\1' .. redis.sha1hex(name)
end

local function parse_facts(text)
  local size, expiry, token, id = string.match(text or '', '^(%d+) (%d+) (%S*) (.*)')
  return size and {size = tonumber(size), expiry = tonumber(expiry), token = token, id = id}
end

local function facts_of(position)
  return parse_facts(redis.call('HGET', mail, 'm' .. position))
end

local function recall(id)
  local forget_at = redis.call('ZSCORE', timers, 'i' .. id)
  return forget_at and tonumber(forget_at) > now and redis.call('HGET', mail, 'i' .. id)
end

local function remember(id, state, forget_at)
  redis.call('HSET', mail, 'i' .. id, state)
  redis.call('ZADD', timers, digits(forget_at), 'i' .. id)
end

local function remove(position, facts)
  local instance = string.match(facts.id, '^[^\1]*')
  redis.call('ZREM', order, instance .. '\1' .. position)
  redis.call('ZREM', timers, 'l' .. position)
  if redis.call('HINCRBY', mail, 'n' .. instance, '-1') == 0 then
    redis.call('HDEL', mail, 'l' .. position, 'm' .. position, 'n' .. instance, 'b' .. instance)
  else
    redis.call('HDEL', mail, 'l' .. position, 'm' .. position)
    redis.call('HINCRBY', mail, 'b' .. instance, digits(-facts.size))
  end
end

-- Returns whether there was anything to clear.
local function clear_expired()
  local due = redis.call('ZRANGEBYSCORE', timers, '-inf', digits(now), 'LIMIT', '0', '500')
  for _, timer in ipairs(due) do
    local facts = string.sub(timer, 1, 1) == 'l' and facts_of(string.sub(timer, 2))
    if facts then
      remove(string.sub(timer, 2), facts)
    else
      redis.call('HDEL', mail, timer)
      redis.call('ZREM', timers, timer)
    end
  end
  return #due > 0
end

-- An identity that never returns needs no one to clean up after it.
local function expire_keys()
  local last = redis.call('ZRANGE', timers, '-1', '-1', 'WITHSCORES')[2] or 0
  local expire_at = digits(math.ceil(last / 1000) + 1)
  for _, key in ipairs({mail, order, timers}) do
    redis.call('PEXPIREAT', key, expire_at)
  end
end

