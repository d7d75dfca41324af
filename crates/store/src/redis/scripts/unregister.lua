-- Removes one connection's route, and never another's.
local routes, instance, connection = KEYS[1], ARGV[1], ARGV[2]

local others = ''
for route, owner in string.gmatch(redis.call('HGET', routes, instance) or '', '(%d+ (%S+ %d+)[^;]*;)') do
  others = owner == connection and others or others .. route
end
if others == '' then
  redis.call('HDEL', routes, instance)
else
  redis.call('HSET', routes, instance, others)
end
