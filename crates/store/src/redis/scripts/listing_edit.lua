-- After "add" or "remove" come the entries. They all have one score, and so sort as text.
for first = 2, #ARGV, 1000 do
  local last = math.min(first + 999, #ARGV)
  if ARGV[1] == 'add' then
    local scored = {}
    for at = first, last do
      scored[#scored + 1], scored[#scored + 2] = '0', ARGV[at]
    end
    redis.call('ZADD', KEYS[1], unpack(scored))
  else
    redis.call('ZREM', KEYS[1], unpack(ARGV, first, last))
  end
end
