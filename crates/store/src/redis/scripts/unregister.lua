-- Compare and delete, so that an old socket's close never removes its successor.
local routes, instance, connection = KEYS[1], ARGV[1], ARGV[2]

if string.match(redis.call('HGET', routes, instance) or '', ' (.*)') == connection then
  redis.call('HDEL', routes, instance)
end
