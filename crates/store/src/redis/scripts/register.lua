-- A route is "<fence> <node> <serial>".
-- Returns {won, the owner's fence, the node displaced, has news}, or nothing if revoked.
local routes, revoked, mail_order, changes = unpack(KEYS)
local instance, connection, fence = ARGV[1], ARGV[2], tonumber(ARGV[3])

-- Nearly always none of these exists, and one call says so.
local has_news = math.min(redis.call('EXISTS', revoked, mail_order, changes), 1)
if has_news == 1 and redis.call('EXISTS', revoked) == 1 then
  return false
end

local last_fence, last_connection = string.match(redis.call('HGET', routes, instance) or '0 ', '(%d+) (.*)')
last_fence = tonumber(last_fence)
if fence == 0 then
  fence = math.max(now, last_fence + 1)
elseif last_connection == connection then
  return {1, fence, '', has_news}
elseif last_fence >= fence then
  return {0, last_fence, '', 0}
end
redis.call('HSET', routes, instance, digits(fence) .. ' ' .. connection)
return {1, fence, string.match(last_connection, '%S*'), has_news}
