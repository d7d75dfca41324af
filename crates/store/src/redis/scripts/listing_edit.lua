-- After "add" or "remove" come the entries. They all have one score, and so sort as text.
for at = 2, #ARGV do
  if ARGV[1] == 'add' then
    redis.call('ZADD', KEYS[1], 0, ARGV[at])
  else
    redis.call('ZREM', KEYS[1], ARGV[at])
  end
end
