-- A route is "<fence> <node> <serial>". Returns {won, the owner's fence, the node displaced}.
local routes, instance, connection, fence = KEYS[1], ARGV[1], ARGV[2], tonumber(ARGV[3])

local last_fence, last_connection = string.match(redis.call('HGET', routes, instance) or '0 ', '(%d+) (.*)')
last_fence = tonumber(last_fence)
if fence == 0 then
  fence = math.max(now, last_fence + 1)
elseif last_connection == connection then
  return {1, fence, ''}
elseif last_fence >= fence then
  return {0, last_fence, ''}
end
redis.call('HSET', routes, instance, digits(fence) .. ' ' .. connection)
return {1, fence, string.match(last_connection, '%S*')}
