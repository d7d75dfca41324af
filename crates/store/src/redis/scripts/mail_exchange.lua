-- The further arguments are the positions confirmed.
-- Returns {{position, whether it is the instance's own, receipt token, letter}, ...}.
local instance, after, count, budget = ARGV[2], ARGV[3], tonumber(ARGV[4]), tonumber(ARGV[5])

for at = 6, #ARGV do
  local facts = facts_of(ARGV[at])
  if facts then
    remove(ARGV[at], facts)
    if facts.expiry > now then
      remember(facts.id, 'delivered', now + id_memory)
      close_receipt(facts.token, 'delivered')
    end
  end
end
local changed = #ARGV >= 6
while clear_expired() do
  changed = true
end
if changed then
  expire_keys()
end
if count == 0 then
  return {}
end

-- Positions all have 16 digits, so they sort as text.
local found = {}
for _, mailbox in ipairs(instance == '' and {''} or {instance, ''}) do
  local from = '(' .. mailbox .. '\1' .. string.rep('0', 16 - #after) .. after
  for _, member in ipairs(redis.call('ZRANGEBYLEX', order, from, '(' .. mailbox .. '\2', 'LIMIT', '0', ARGV[4])) do
    found[#found + 1] = {position = string.sub(member, #mailbox + 2), is_own = mailbox == instance}
  end
end
table.sort(found, function(a, b) return tonumber(a.position) < tonumber(b.position) end)

local letters = {}
for _, entry in ipairs(found) do
  if #letters == count or budget <= 0 then
    break
  end
  local letter, facts = unpack(redis.call('HMGET', mail, 'l' .. entry.position, 'm' .. entry.position))
  letters[#letters + 1] = {tonumber(entry.position), entry.is_own and 1 or 0, parse_facts(facts).token, letter}
  budget = budget - #letter
end
return letters
