local max_events, max_bytes, replayed = tonumber(ARGV[3]), tonumber(ARGV[4]), 0

each_dead(function(id, event)
  local state = redis.call('HMGET', meta, 'bytes', 'position', 'largest')
  local bytes, position = (state[1] or 0) + #event, math.max(tonumber(state[2] or 0), now) + 1
  if redis.call('XLEN', events) >= max_events or bytes > max_bytes then
    return false
  end
  redis.call('XADD', events, digits(position), 'event', event)
  redis.call('HSET', meta, 'bytes', digits(bytes), 'position', digits(position),
    'largest', math.max(tonumber(state[3] or 1), #event))
  redis.call('XDEL', dead, id)
  redis.call('HINCRBY', meta, 'dead_bytes', -#event)
  ring()
  replayed = replayed + 1
  return true
end)
return replayed
