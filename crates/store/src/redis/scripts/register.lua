-- An instance has a route, "<fence> <node> <serial>[ <reception>];", for each connection that has not
-- been removed.
-- Returns {won, the owner's fence, the nodes of the others, has news}, or nothing if revoked. A loss to no
-- owner means that the identity has too many connections.
local routes, revoked, mail_order, changes = unpack(KEYS)
local instance, connection, fence, good_since = ARGV[1], ARGV[2], tonumber(ARGV[3]), tonumber(ARGV[4])
local yields, reception, most = ARGV[5] == '1', ARGV[6], tonumber(ARGV[7])

-- Nearly always none of these exists, and one call says so.
local has_news = math.min(redis.call('EXISTS', revoked, mail_order, changes), 1)
if has_news == 1 and tonumber(redis.call('GET', revoked) or -1) >= good_since then
  return false
end

local before = redis.call('HGET', routes, instance) or ''
if fence == 0 and before == '' and instance ~= '' and redis.call('HLEN', routes) >= most then
  return {0, 0, {}, 0}
end
local others, nodes, highest = '', {}, 0
for route, other_fence, node, serial in string.gmatch(before, '((%d+) (%S+) (%d+)[^;]*;)') do
  if node .. ' ' .. serial ~= connection then
    others, nodes[#nodes + 1], highest = others .. route, node, math.max(highest, tonumber(other_fence))
  end
end
if fence == 0 then
  fence = math.max(now, highest + 1)
end
if highest >= fence or (yields and highest > 0) then
  return {0, highest, {}, 0}
end
local after = others .. digits(fence) .. ' ' .. connection .. reception .. ';'
if after ~= before then
  redis.call('HSET', routes, instance, after)
end
return {1, fence, nodes, has_news}
