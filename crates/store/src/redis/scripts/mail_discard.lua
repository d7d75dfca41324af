local instance = ARGV[2]
for _, member in ipairs(redis.call('ZRANGEBYLEX', order, '(' .. instance .. '\1', '(' .. instance .. '\2')) do
  local position = string.sub(member, #instance + 2)
  local facts = facts_of(position)
  remove(position, facts)
  redis.call('HDEL', mail, 'i' .. facts.id)
  redis.call('ZREM', timers, 'i' .. facts.id)
end
expire_keys()
