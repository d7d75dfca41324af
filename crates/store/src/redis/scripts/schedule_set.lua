-- After ZADD's condition come pairs of an entry and the milliseconds until it is due.
for at = 2, #ARGV, 2 do
  redis.call('ZADD', KEYS[1], ARGV[1], digits(now + ARGV[at + 1] * 1000), ARGV[at])
end
