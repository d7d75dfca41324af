-- An instance has a route, "<fence> <node> <serial>[ <reception>];", for each connection that has not
-- been removed.
-- Each claim has four keys and seven arguments. Its answer is {won, the owner's fence, the nodes of the
-- others, has news}, or nothing if revoked. A loss to no owner means that the identity has too many
-- connections.
local function register(key, argument)
  local routes, revoked, mail_order, changes = unpack(KEYS, key, key + 3)
  local instance, connection, fence, good_since, yields, reception, most = unpack(ARGV, argument, argument + 6)
  fence = tonumber(fence)

  -- Nearly always none of these exists, and one call says so.
  local has_news = math.min(redis.call('EXISTS', revoked, mail_order, changes), 1)
  if has_news == 1 and tonumber(redis.call('GET', revoked) or -1) >= tonumber(good_since) then
    return false
  end

  local before = redis.call('HGET', routes, instance) or ''
  if fence == 0 and before == '' and instance ~= '' and redis.call('HLEN', routes) >= tonumber(most) then
    return {0, 0, '', 0}
  end
  local others, nodes, highest = '', '', 0
  if before ~= '' then
    for route, other_fence, node, serial in string.gmatch(before, '((%d+) (%S+) (%d+)[^;]*;)') do
      if node .. ' ' .. serial ~= connection then
        others, nodes, highest = others .. route, nodes .. node .. ' ', math.max(highest, tonumber(other_fence))
      end
    end
  end
  if fence == 0 then
    fence = math.max(now, highest + 1)
  end
  if highest >= fence or (yields == '1' and highest > 0) then
    return {0, highest, '', 0}
  end
  local after = others .. digits(fence) .. ' ' .. connection .. reception .. ';'
  if after ~= before then
    redis.call('HSET', routes, instance, after)
  end
  return {1, fence, nodes, has_news}
end

local answers = {}
for claim = 0, #KEYS / 4 - 1 do
  answers[claim + 1] = register(4 * claim + 1, 7 * claim + 1)
  -- Fences also order an identity's instances. A claim takes longer than this, so they keep behind the clock.
  now = now + 1
end
return answers
